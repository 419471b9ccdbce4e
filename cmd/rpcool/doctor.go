package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"example.com/rpcool/internal/probe"
)

type diagnosis struct {
	Build    build           `json:"build"`
	CanRun   bool            `json:"can_run"`
	Findings []probe.Finding `json:"findings"`
}

func newDoctorCommand(socket *string) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Say what this host offers, and what follows from each lack",
		Long: `Try each feature that RPCool uses, and say what follows from each lack and what to do.

It needs no daemon and no root, and changes nothing. Limits and permissions are
this process's, so run it as your programs run: as their user, in their container.

It exits with 1 only if RPCool cannot run.`,
		Args: cobra.NoArgs,
	}
	asJSON := cmd.Flags().Bool("json", false, "print one JSON object")
	data := cmd.Flags().String("data", defaultDataDir(), "`directory` for the daemon's state, which need not exist yet")
	c := client{socket, cmd.Flags().Duration("timeout", 2*time.Second, "how long to wait for the daemon's answer")}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := c.checkTimeout(); err != nil {
			return err
		}
		daemon := c.findDaemon(cmd.Context())
		d := diagnosis{Build: thisBuild(), Findings: append(probe.Host(*data), daemon)}
		var fatal []string
		for _, f := range d.Findings {
			if f.State == probe.Fatal {
				fatal = append(fatal, f.Name)
			}
		}
		var err error
		if d.CanRun = len(fatal) == 0; !d.CanRun {
			err = fmt.Errorf("RPCool cannot run here; see %s", strings.Join(fatal, ", "))
		}
		return errors.Join(err, writeReport(cmd.OutOrStdout(), d, *asJSON))
	}
	return cmd
}

func (c client) findDaemon(ctx context.Context) probe.Finding {
	status, err := c.status(ctx)
	if err != nil {
		return probe.Finding{
			Name: "daemon", State: probe.Lacking, Found: err.Error(), Effect: "Programs cannot listen, dial or open a pool until one answers.",
			Remedy: "Start `rpcool daemon`. For the systemd service, set RPCOOL_SOCKET=/run/rpcool/daemon.sock.",
		}
	}
	return probe.Finding{Name: "daemon", State: probe.OK, Found: fmt.Sprintf("pid %d answers at %s", status.PID, *c.socket)}
}

func (d diagnosis) write(w io.Writer) error {
	var text bytes.Buffer
	fmt.Fprintf(&text, "rpcool %v\n", d.Build)
	table(&text, "CHECK\tSTATE\tFOUND", d.Findings, func(f probe.Finding) string {
		row := fmt.Sprintf("%s\t%s\t%s", f.Name, f.State, escape(f.Found))
		if f.State != probe.OK {
			row += fmt.Sprintf("\n\t\t  Effect: %s\n\t\t  Remedy: %s", f.Effect, f.Remedy)
		}
		return row
	})
	if d.CanRun {
		text.WriteString("\nRPCool can run here.\n")
	}
	return writeAligned(w, text.Bytes())
}
