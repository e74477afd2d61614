// Systemctl stands in for systemd on the tests' hosts. It runs an installed
// unit's ExecStart with the unit's environment, waits for READY=1, and on stop
// sends SIGTERM and requires a clean exit. It knows nothing of ordering, restarts
// or users. Each service has a supervisor, which keeps its state in a folder.
package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

type unit string

var errUnknown = errors.New("the stand-in does not do that")

func main() {
	words := slices.DeleteFunc(slices.Clone(os.Args[1:]), func(arg string) bool { return strings.HasPrefix(arg, "--") })
	for _, name := range words[1:] {
		if err := unit(strings.TrimSuffix(name, ".service")).do(words[0]); err != nil {
			fmt.Fprintf(os.Stderr, "systemctl %s %s: %v\n", words[0], name, err)
			os.Exit(1)
		}
	}
}

func given(flag string) bool { return slices.Contains(os.Args, flag) }

func (u unit) do(verb string) error {
	switch {
	case strings.HasPrefix(string(u), "/"):
		return u.mount(verb)
	case verb == "start" || verb == "enable" && given("--now"):
		return u.start()
	case verb == "stop" || verb == "disable" && given("--now"):
		return u.stop()
	case verb == "restart":
		return errors.Join(u.stop(), u.start())
	case verb == "supervise":
		return u.record("exit", fmt.Sprint(u.supervise()))
	}
	return errUnknown
}

// mount acts on a line of fstab, named by its mount point.
func (u unit) mount(verb string) error {
	script, ok := map[string]string{"start": `mount "$0"`, "restart": `umount -c "$0" && mount "$0"`}[verb]
	if !ok {
		return errUnknown
	}
	cmd := exec.Command("sh", "-c", script, string(u))
	cmd.Stderr = os.Stderr
	return cmd.Run()
}

func (u unit) path(name string) string { return filepath.Join("/run/services", string(u), name) }

func (u unit) record(name, text string) error {
	return errors.Join(os.WriteFile(u.path(name+".new"), []byte(text), 0o644), os.Rename(u.path(name+".new"), u.path(name)))
}

func (u unit) read(name string) string {
	text, _ := os.ReadFile(u.path(name)) // empty until it is recorded
	return string(text)
}

// await returns once that has been recorded, or the service has ended.
func (u unit) await(name string) {
	for u.read(name)+u.read("exit") == "" {
		time.Sleep(10 * time.Millisecond)
	}
}

func (u unit) running() bool { return u.read("pid") != "" && u.read("exit") == "" }

func (u unit) start() error {
	if u.running() {
		return nil
	}
	if err := errors.Join(os.RemoveAll(u.path("")), os.MkdirAll(u.path(""), 0o755)); err != nil {
		return err
	}
	supervisor := exec.Command("setsid", "--fork", "sh", "-c", `exec systemctl supervise "$0" >>/var/log/services 2>&1`, string(u))
	if err := supervisor.Run(); err != nil {
		return err
	}
	if u.await("pid"); !given("--no-block") {
		u.await("ready")
	}
	if !u.running() {
		return fmt.Errorf("it ended: %s", u.read("exit"))
	}
	return nil
}

func (u unit) stop() error {
	if u.read("pid") == "" {
		return nil
	}
	if pid, err := strconv.Atoi(u.read("pid")); err == nil && u.running() {
		_ = syscall.Kill(pid, syscall.SIGTERM) // it may have just exited
	}
	u.await("exit")
	// etcd ends by raising the signal again, which systemd takes for a clean exit too.
	if exit := u.read("exit"); exit != "<nil>" && (u != "etcd" || exit != "signal: terminated") {
		return fmt.Errorf("it ended: %s", exit)
	}
	return nil
}

func (u unit) supervise() error {
	cmd, err := u.command()
	if err != nil {
		return err
	}
	socket, err := net.ListenPacket("unixgram", u.path("notify"))
	if err != nil {
		return err
	}
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+u.path("notify"))
	cmd.Dir, cmd.Stdout, cmd.Stderr = "/", os.Stdout, os.Stderr
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() {
		for said := make([]byte, 4096); ; {
			n, _, err := socket.ReadFrom(said)
			if err != nil || slices.Contains(strings.Fields(string(said[:n])), "READY=1") && u.record("ready", "yes") == nil {
				return
			}
		}
	}()
	return errors.Join(u.record("pid", strconv.Itoa(cmd.Process.Pid)), cmd.Wait())
}
