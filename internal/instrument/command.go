package instrument

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
)

// Tag is the build tag of an instrumented program.
const Tag = "rpcool_instrumented"

// Command is a go command, taken apart.
type Command struct {
	verb     string
	dir      string   // of -C
	tags     []string // with Tag
	overlay  string   // the user's own
	loading  []string // the flags that decide how packages are found and compiled
	packages []string
	rest     []string // all of the arguments but -C, -tags and -overlay
}

// The flags of go build and go test that take no value; and those that go list needs too.
var (
	switches = strings.Fields(`a asan buildvcs cover json linkshared modcacherw msan n race trimpath v work x
		artifacts benchmem c failfast fullpath short`)
	valued = strings.Fields(`C asmflags buildmode compiler covermode coverpkg exec gccgoflags gcflags installsuffix ldflags mod
		modfile o overlay p pgo pkgdir tags toolexec bench benchtime blockprofile blockprofilerate count coverprofile cpu
		cpuprofile fuzz fuzzminimizetime fuzztime list memprofile memprofilerate mutexprofile mutexprofilefraction outputdir
		parallel run shuffle skip timeout trace vet`)
	loading = strings.Fields("asan asmflags buildmode buildvcs gcflags installsuffix mod modcacherw modfile msan p pgo race toolexec trimpath")
)

// Parse reads the arguments of go build, run, test or install, and GOFLAGS.
func Parse(ctx context.Context, verb string, args []string) (*Command, error) {
	goflags, err := (&Command{}).output(ctx, "env", "GOFLAGS")
	if err != nil {
		return nil, err
	}
	return parse(verb, args, string(goflags))
}

func parse(verb string, args []string, goflags string) (*Command, error) {
	c := &Command{verb: verb}
	for _, flag := range fields(goflags) {
		name, value, _ := strings.Cut(strings.TrimLeft(flag, "-"), "=")
		if _, err := c.take(name, value); err != nil {
			return nil, err
		}
	}
	// As for go test, the packages are the first run of words, and none follow a flag that it does not know.
	listed := false
	for len(args) > 0 {
		arg := args[0]
		name, value, joined := strings.Cut(strings.TrimLeft(arg, "-"), "=")
		if !strings.HasPrefix(arg, "-") || arg == "--" && verb != "test" {
			if listed {
				break
			}
			if arg == "--" {
				c.rest, args = append(c.rest, arg), args[1:]
			}
			c.packages, listed = leadingPackages(verb, args), true
			c.rest, args = append(c.rest, c.packages...), args[len(c.packages):]
			if verb != "test" {
				break
			}
			continue
		}
		if arg == "--" || name == "args" {
			break
		}
		name = strings.TrimPrefix(name, "test.")
		known := slices.Contains(switches, name) || slices.Contains(valued, name)
		listed = listed || !known && verb == "test"
		n := 1
		if !joined && slices.Contains(valued, name) && len(args) == 1 {
			return nil, fmt.Errorf("%w: %s needs a value", ErrUsage, arg)
		} else if !joined && len(args) > 1 && (slices.Contains(valued, name) || !known && !strings.HasPrefix(args[1], "-")) {
			n, value = 2, args[1]
		}
		if taken, err := c.take(name, value); err != nil {
			return nil, err
		} else if !taken {
			c.rest = append(c.rest, args[:n]...)
		}
		if slices.Contains(loading, name) {
			c.loading = append(c.loading, args[:n]...)
		}
		args = args[n:]
	}
	c.rest = append(c.rest, args...)
	if i := slices.IndexFunc(c.packages, func(p string) bool { return strings.Contains(p, "@") && !strings.ContainsAny(p[:1], "./") }); i >= 0 {
		return nil, fmt.Errorf("%w: %s is built in the module cache, which cannot be overlaid; check it out, and build there", ErrUsage, c.packages[i])
	}
	if !slices.Contains(c.tags, Tag) {
		c.tags = append(c.tags, Tag)
	}
	return c, nil
}

func leadingPackages(verb string, args []string) []string {
	n := 0
	for n < len(args) && args[n] != "--" && !strings.HasPrefix(args[n], "-") && (verb != "run" || strings.HasSuffix(args[n], ".go")) {
		n++
	}
	return args[:min(max(n, 1), len(args))]
}

// take keeps a flag that is given to the go command anew. As there, the last one counts.
func (c *Command) take(name, value string) (bool, error) {
	switch name {
	case "C":
		c.dir = value
	case "overlay":
		c.overlay = value
	case "tags":
		c.tags = fields(strings.ReplaceAll(value, ",", " "))
	case "cover", "covermode", "coverpkg", "coverprofile":
		if value != "false" {
			return false, fmt.Errorf("%w: with -%s the go command compiles the sources without their marks; measure coverage with plain go", ErrUsage, name)
		}
		return false, nil
	default:
		return false, nil
	}
	return true, nil
}

// fields splits at spaces, but not within the quotes around a whole field.
func fields(s string) (list []string) {
	const space = " \t\r\n"
	for s = strings.TrimLeft(s, space); s != ""; s = strings.TrimLeft(s, space) {
		ends := space
		if s[0] == '"' || s[0] == '\'' {
			ends, s = s[:1], s[1:]
		}
		n := strings.IndexAny(s+ends, ends)
		list, s = append(list, s[:n]), s[min(n+1, len(s)):]
	}
	return list
}

// Flags returns what the go command needs to build with an overlay.
func (c *Command) Flags(overlay string) []string {
	return []string{"-tags=" + strings.Join(c.tags, ","), "-overlay=" + overlay}
}

// Go returns the command, not yet started, that builds with an overlay.
func (c *Command) Go(overlay string) *exec.Cmd {
	cmd := exec.Command("go", slices.Concat([]string{c.verb}, c.Flags(overlay), c.rest)...)
	cmd.Dir = c.dir
	return cmd
}

func (c *Command) output(ctx context.Context, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Dir, cmd.Stderr = c.dir, &stderr
	out, err := cmd.Output()
	if err != nil && cmd.ProcessState == nil {
		return nil, fmt.Errorf("cannot run the go command: %w", err)
	} else if err != nil {
		return nil, fmt.Errorf("%w:\n%s", ErrBuild, bytes.TrimSpace(fmt.Appendf(stderr.Bytes(), "go %s: %v", args[0], err)))
	}
	return out, nil
}
