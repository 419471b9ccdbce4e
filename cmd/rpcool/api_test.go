package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"example.com/rpcool/internal/apitest"
)

func TestAPIOfTheCommand(t *testing.T) {
	var features []string
	var visit func(cmd *cobra.Command)
	visit = func(cmd *cobra.Command) {
		path := cmd.CommandPath()
		features = append(features, path+strings.TrimPrefix(cmd.Use, cmd.Name()))
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
			if features = append(features, path+" --"+f.Name+" "+f.Value.Type()); f.Shorthand != "" {
				features = append(features, path+" -"+f.Shorthand+" is --"+f.Name)
			}
		})
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(newRootCommand())
	apitest.Check(t, "../../api/command.txt", features)
}
