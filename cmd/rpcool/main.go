// Command rpcool runs and inspects a host's daemon.
//
//	rpcool daemon [--data DIR] [--socket PATH] [--etcd ENDPOINTS] [--metrics ADDRESS]
//	rpcool status [--json] [--socket PATH] [--timeout DURATION]
//	rpcool top [--interval DURATION] [--count N] [--json]
//	rpcool pool ls [--json]
//	rpcool pool info NAME [--json]
//	rpcool pool check NAME [--json]
//	rpcool pool dump NAME [--format json|dot] [--root NAME]
//	rpcool pool gc NAME [--dry-run] [--grace DURATION] [--json]
//	rpcool pool export NAME FILE | import FILE NAME | clone NAME NEW [--with POOL]
//	rpcool pool pin NAME | unpin NAME
//	rpcool pool chmod MODE NAME
//	rpcool pool rm NAME...
//	rpcool host ls [--json] | evict HOST | rm HOST
//	rpcool doctor [--json] [--data DIR]
//	rpcool vet [--json] [--tags TAGS] [--tests=false] [PACKAGES]
//	rpcool instrument build | install | run | test | overlay DIR [GO FLAGS] [PACKAGES]
//	rpcool gen [--out DIR] [--name NAME] [--root NAME=TYPE] [--type TYPE] [--check] [PACKAGES]
//	rpcool completion bash | zsh | fish
//	rpcool --version
//
// The top, pool, host and doctor commands take --socket and --timeout too. The
// program is also a tool for go vet -vettool.
//
// It exits with 0 on success, and 1 on any error or a finding of vet. Once instrument
// has started the go command, it exits as that does.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/tools/go/analysis/unitchecker"

	"example.com/rpcool/internal/control"
	"example.com/rpcool/internal/vet"
)

func main() {
	if isVetTool(os.Args[1:]) {
		unitchecker.Main(vet.Analyzer) // it exits
	}
	if err := newRootCommand().Execute(); err != nil {
		if status, ok := errors.AsType[exitStatus](err); ok {
			os.Exit(int(status))
		}
		// An error may carry names that a pool's writer chose.
		lines := strings.Split(err.Error(), "\n")
		for i, line := range lines {
			text := strings.TrimLeft(line, "\t") // cobra indents its suggestions
			lines[i] = line[:len(line)-len(text)] + escape(text)
		}
		fmt.Fprintln(os.Stderr, "rpcool:", strings.Join(lines, "\n"))
		os.Exit(1)
	}
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "rpcool",
		Short:         "Run and inspect the daemon through which Go processes share heaps",
		Version:       thisBuild().String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	socket := root.PersistentFlags().String("socket", control.SocketPath(), "`path` of the daemon's socket; RPCOOL_SOCKET sets the default")
	root.PersistentPreRunE = func(*cobra.Command, []string) error {
		if *socket == "" {
			return errors.New("--socket is empty; give a path, or leave the flag out")
		}
		return nil
	}
	root.AddCommand(newDaemonCommand(socket), newStatusCommand(socket), newPoolCommand(socket), newHostCommand(socket))
	root.AddCommand(newTopCommand(socket), newDoctorCommand(socket), newVetCommand(), newGenCommand(), newInstrumentCommand())
	addCompletion(root)
	return root
}

// newGroup returns a command that only has others. Cobra takes an unknown
// subcommand for a plea for help, unless its parent can run.
func newGroup(use, short string) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: noSubcommand, RunE: showHelp}
}

// noSubcommand refuses a word that names none of a group's commands, and lists those.
func noSubcommand(group *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var names []string
	for _, cmd := range group.Commands() {
		names = append(names, cmd.Name())
	}
	return fmt.Errorf("%w; choose from %s", cobra.NoArgs(group, args), strings.Join(names, ", "))
}

func showHelp(cmd *cobra.Command, _ []string) error { return cmd.Help() }
