package election

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"
)

const (
	volume   = "00112233445566778899aabbccddeeff"
	childEnv = "SCOUT_TEST_ELECTION_CHILD"
	patience = time.Minute // only a failing test waits this long
)

func TestMain(m *testing.M) {
	if os.Getenv(childEnv) != "" {
		runChild(os.Args[1], os.Args[2] == "lead")
	}
	// The tests mostly sleep, so run more of them at once than there are cores.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// runChild is a node in another process. Its lease outlasts any test.
func runChild(stateDir string, lead bool) {
	c, err := Open(context.Background(), Options{Volume: volume, stateDir: stateDir, ttl: time.Hour})
	for won := Leadership(nil); err == nil && lead && won == nil; {
		_, won, _ = c.Elect(context.Background(), "child")
	}
	fmt.Println(err)
	_, _ = io.Copy(io.Discard, os.Stdin)
	syscall.Exit(0)
}

func startChild(t *testing.T, stateDir, role string, attr *syscall.SysProcAttr) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(os.Args[0], stateDir, role)
	cmd.Env, cmd.Stderr, cmd.SysProcAttr = append(os.Environ(), childEnv+"=1"), os.Stderr, attr
	_, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { kill(cmd) })
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "<nil>\n" {
		t.Fatalf("the child says %q", line)
	}
	return cmd
}

func kill(cmd *exec.Cmd) { _, _ = cmd.Process.Kill(), cmd.Wait() }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, o Options) *coordinator {
	t.Helper()
	if o.Volume == "" {
		o.Volume = volume
	}
	o.Log = slog.New(slog.NewTextHandler(t.Output(), nil))
	c, err := Open(t.Context(), o)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c.(*coordinator)
}

func wantOpenError(t *testing.T, o Options, part string) {
	t.Helper()
	if o.Volume == "" {
		o.Volume = volume
	}
	c, err := Open(t.Context(), o)
	if err == nil {
		c.Close()
	}
	if err == nil || !strings.Contains(err.Error(), part) || strings.Contains(err.Error(), "\n") {
		t.Errorf("got %v, want one line with %q", err, part)
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// elect returns the first answer that is not an error.
func elect(t *testing.T, c Coordinator, addr string) (leader string, won Leadership) {
	t.Helper()
	eventually(t, "an election is held", func() bool {
		var err error
		if leader, won, err = c.Elect(t.Context(), addr); err != nil {
			t.Log(err)
		}
		return err == nil
	})
	return leader, won
}

func win(t *testing.T, c Coordinator, addr string) (won Leadership) {
	t.Helper()
	eventually(t, addr+" wins", func() bool {
		_, won = elect(t, c, addr)
		return won != nil
	})
	return won
}

func wantLeader(t *testing.T, c Coordinator, want string) {
	t.Helper()
	if leader, won := elect(t, c, "latecomer"); leader != want || won != nil {
		t.Fatalf("the leader is %q, want %q", leader, want)
	}
}

func lost(leadership Leadership) bool {
	select {
	case <-leadership.Lost():
		return true
	default:
		return false
	}
}

// wantRenewal waits for a renewal that is sent after the call.
func wantRenewal(t *testing.T, won Leadership) {
	t.Helper()
	after := time.Now().Add(won.(*leadership).c.ttl)
	eventually(t, "the lease is renewed", func() bool {
		if lost(won) {
			t.Fatal("the leadership was lost")
		}
		deadline := won.(*leadership).deadline.Load()
		return deadline != nil && deadline.After(after) && won.Valid()
	})
}
