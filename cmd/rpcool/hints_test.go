package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAnUnknownSubcommandListsTheKnown(t *testing.T) {
	root := newRootCommand()
	root.SetArgs([]string{"host", "list"})
	require.EqualError(t, root.Execute(), `unknown command "list" for "rpcool host"; choose from evict, ls, rm`)
}

func TestHelpGivesNoDefaultForASizeThatHasNone(t *testing.T) {
	var help strings.Builder
	root := newRootCommand()
	root.SetOut(&help)
	root.SetArgs([]string{"daemon", "--help"})
	require.NoError(t, root.Execute())
	require.Contains(t, help.String(), "(default: no limit)\n")
	require.Contains(t, help.String(), "(default 16 MiB)\n")
}
