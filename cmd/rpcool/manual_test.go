package main

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"example.com/rpcool/internal/doctest"
)

var (
	shellComment    = regexp.MustCompile(`(?m)(^| )#.*`)
	betweenCommands = regexp.MustCompile(`[\n|;&()>]`)
	commandOrFlag   = regexp.MustCompile(`^[a-z-]`)
)

// invocations returns the arguments of each run of this program in some lines for a shell.
func invocations(script string) (all [][]string) {
	script = strings.NewReplacer("\\\n", " ", "[", "", "]", "").Replace(shellComment.ReplaceAllString(script, ""))
	for _, command := range betweenCommands.Split(script, -1) {
		words := strings.Fields(command)
		i := slices.IndexFunc(words, func(word string) bool { return word == "rpcool" || strings.HasSuffix(word, "bin/rpcool") })
		isValue := i > 0 && strings.HasPrefix(words[i-1], "-") // such as a user's name
		if i >= 0 && !isValue && i+1 < len(words) && commandOrFlag.MatchString(words[i+1]) {
			all = append(all, words[i+1:])
		}
	}
	return all
}

func hasFlag(cmd *cobra.Command, word string) bool {
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	word, _, _ = strings.Cut(word, "=")
	if name, long := strings.CutPrefix(word, "--"); long {
		return cmd.Flag(name) != nil
	}
	return cmd.Flags().ShorthandLookup(word[1:2]) != nil
}

func anyHasFlag(cmd *cobra.Command, word string) bool {
	return hasFlag(cmd, word) || slices.ContainsFunc(cmd.Commands(), func(sub *cobra.Command) bool { return anyHasFlag(sub, word) })
}

func checkInvocation(cmd *cobra.Command, args []string) error {
	for ; cmd.HasSubCommands() && len(args) > 0 && !strings.HasPrefix(args[0], "-"); args = args[1:] {
		i := slices.IndexFunc(cmd.Commands(), func(sub *cobra.Command) bool { return sub.Name() == args[0] })
		if i < 0 {
			return fmt.Errorf("%s has no command %s", cmd.CommandPath(), args[0])
		}
		cmd = cmd.Commands()[i]
	}
	for _, word := range args {
		if len(word) > 1 && word[0] == '-' && !cmd.DisableFlagParsing && !hasFlag(cmd, word) {
			return fmt.Errorf("%s has no flag %s", cmd.CommandPath(), word)
		}
	}
	return nil
}

func checkCommands(page doctest.Page) (problems []string) {
	root := newRootCommand()
	ofAnExample, _ := path.Match("examples/*/*", page.Path) // which has flags of its own
	for _, p := range slices.Concat(page.Blocks, page.Spans) {
		if !slices.Contains([]string{"", "sh", "console"}, p.Language) {
			continue
		}
		for _, args := range invocations(p.Text) {
			if err := checkInvocation(root, args); err != nil {
				problems = append(problems, p.Problem("%v", err))
			}
		}
		if word, _, _ := strings.Cut(p.Text, " "); strings.HasPrefix(word, "--") && !ofAnExample && !anyHasFlag(root, word) {
			problems = append(problems, p.Problem("no command has the flag %s", word))
		}
	}
	return problems
}

func TestTheManualsCommandsAndFlagsExist(t *testing.T) {
	pages, err := doctest.Read("../..")
	require.NoError(t, err)
	for _, page := range pages {
		require.Empty(t, checkCommands(page))
	}
	for text, want := range map[string]string{
		"`rpcool pool list`":                                   "rpcool pool has no command list",
		"`rpcool pool gc NAME [--data DIR]`":                   "rpcool pool gc has no flag --data",
		"```sh\ntrue | ssh b bin/rpcool status \\\n -x\n```":   "rpcool status has no flag -x",
		"```console\n$ flags=$(rpcool instrument absent)\n```": "rpcool instrument has no command absent",
		"`--absent=1`": "no command has the flag --absent=1",
	} {
		require.Contains(t, strings.Join(checkCommands(doctest.Parse("docs/bad.md", text)), "\n"), want)
	}
}
