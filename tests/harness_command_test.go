package tests

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"time"
)

// A command is a program to run in the cluster's folder, with scoutd and scoutctl on its PATH.
type command struct {
	args    []string
	stdin   string
	env     []string            // added to the tests' own
	user    *syscall.Credential // root by default
	netns   string              // a name from cluster.netns
	timeout time.Duration       // for run; by default the cluster's, or else a minute, or an hour when soaking
}

// A result is how a command ended.
type result struct {
	args           []string
	stdout, stderr string
	code           int // -1 if a signal ended it
}

func (r result) String() string {
	return fmt.Sprintf("%q exited %d\nstdout: %s\nstderr: %s", r.args, r.code, tail(r.stdout, 4<<10), tail(r.stderr, 4<<10))
}

func (c *cluster) prepare(o command) *exec.Cmd {
	if o.netns != "" { // Unlike ip netns exec, this leaves mounts visible to the test.
		o.args = append([]string{"nsenter", "--net=/run/netns/" + o.netns}, o.args...)
	}
	cmd := exec.Command(o.args[0], o.args[1:]...)
	cmd.Dir = c.dir
	cmd.Env = append(append(os.Environ(), "LC_ALL=C", "SCOUT_STATE_DIR="+c.path("state")), o.env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Credential: o.user}
	if o.stdin != "" {
		cmd.Stdin = strings.NewReader(o.stdin)
	}
	return cmd
}

// run runs a command to its end, whatever its exit code. One that hangs fails the test.
func (c *cluster) run(o command) result {
	c.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := c.prepare(o)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	p := &process{name: o.args[0], cmd: cmd}
	c.must(p.launch())
	timeout := slowed(cmp.Or(o.timeout, c.options.timeout, scaled(time.Minute, time.Hour)))
	if !p.exitsWithin(timeout) {
		c.dumpStacks()
		p.signalGroup(syscall.SIGKILL)
		c.t.Fatalf("%q hung for %v", o.args, timeout)
	}
	return result{o.args, stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// output runs a command that must succeed, and returns its standard output.
func (c *cluster) output(o command) string {
	c.t.Helper()
	r := c.run(o)
	if r.code != 0 {
		c.t.Fatal(r)
	}
	return r.stdout
}

// ctl runs scoutctl, which must succeed.
func (c *cluster) ctl(args ...string) string {
	c.t.Helper()
	return c.output(ctlCommand(args...))
}

// tryCtl runs scoutctl, which may fail.
func (c *cluster) tryCtl(args ...string) result {
	c.t.Helper()
	return c.run(ctlCommand(args...))
}

// sh runs a bash script, with args as $1 and on. Every command in it must succeed.
func (c *cluster) sh(script string, args ...string) string {
	c.t.Helper()
	return c.output(shCommand(script, args...))
}

func ctlCommand(args ...string) command { return command{args: append([]string{scoutctl}, args...)} }

func shCommand(script string, args ...string) command {
	return command{args: append([]string{"bash", "-euo", "pipefail", "-c", script, "bash"}, args...)}
}

var summaryLine = regexp.MustCompile(`(?m)^[a-z ]+ \d+ files? \(\S+\), \d+ already .*\n\z`)

// refused requires an exit code, and one line on standard error that contains want.
// A summary may follow it.
func (c *cluster) refused(r result, code int, want string) {
	c.t.Helper()
	said := summaryLine.ReplaceAllString(r.stderr, "")
	if r.code != code || strings.Count(said, "\n") != 1 || !strings.Contains(said, want) {
		c.t.Errorf("want exit %d and one line with %q, but %v", code, want, r)
	}
}

// decode parses the output of --json.
func decode[T any](c *cluster, output string) (records []T) {
	c.t.Helper()
	for line := range strings.Lines(output) {
		var record T
		if err := json.Unmarshal([]byte(line), &record); err != nil {
			c.t.Fatalf("%q: %v", line, err)
		}
		records = append(records, record)
	}
	return records
}
