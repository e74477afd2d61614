package process

import (
	"bufio"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

const childEnv = "SCOUT_TEST_PROCESS"

// A child prints its ID and waits. It runs in init, which is on the main thread.
func init() {
	mode := os.Getenv(childEnv)
	if mode == "" {
		return
	}
	id, err := Self()
	if err != nil {
		panic(err)
	}
	fmt.Printf("%x %v\n", id.Encode(), id.State())
	if mode == "exit-main-thread" {
		runtime.LockOSThread()
		_, _, _ = syscall.Syscall(syscall.SYS_EXIT, 0, 0, 0)
	}
	time.Sleep(time.Minute)
	os.Exit(0)
}

// startChild returns a child's ID and what the child thinks of its own state.
func startChild(t *testing.T, mode string, wrapper ...string) (*exec.Cmd, ID, string) {
	t.Helper()
	args := append(wrapper, os.Args[0])
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Env, cmd.Stderr = append(os.Environ(), childEnv+"="+mode), os.Stderr
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	line, err := bufio.NewReader(out).ReadString('\n')
	must(t, err)
	encoded, state, _ := strings.Cut(strings.TrimSpace(line), " ")
	raw, err := hex.DecodeString(encoded)
	must(t, err)
	id, err := Decode(raw)
	must(t, err)
	return cmd, id, state
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantState(t *testing.T, id ID, want State) {
	t.Helper()
	if got := id.State(); got != want {
		t.Fatalf("%+v is %v, want %v", id, got, want)
	}
}

func TestKillEndsAStoppedProcess(t *testing.T) {
	cmd, id, _ := startChild(t, "wait")
	must(t, cmd.Process.Signal(syscall.SIGSTOP))
	wantState(t, id, Alive)
	must(t, id.Kill(t.Context()))
	wantState(t, id, Dead) // a zombie
	if err := cmd.Wait(); err == nil {
		t.Fatal("the child exited by itself")
	}
	wantState(t, id, Dead)
	must(t, id.Kill(t.Context()))
}

func TestZombieWithThreadsIsAlive(t *testing.T) {
	_, id, _ := startChild(t, "exit-main-thread")
	for st := (stat{}); st.state != 'Z'; time.Sleep(time.Millisecond) {
		var err error
		st, err = readStat(strconv.Itoa(id.PID))
		must(t, err)
	}
	wantState(t, id, Alive)
	must(t, id.Kill(t.Context()))
	wantState(t, id, Dead)
}

func TestKillSparesLookalikes(t *testing.T) {
	_, child, _ := startChild(t, "wait")
	for name, c := range map[string]struct {
		change func(*ID)
		state  State
		err    error
	}{
		"earlier owner of the pid": {func(id *ID) { id.Start-- }, Dead, nil},
		"other boot":               {func(id *ID) { id.Boot = "other" }, Unknown, ErrElsewhere},
		"other namespace":          {func(id *ID) { id.PIDNamespace++ }, Unknown, ErrElsewhere},
		"no start time":            {func(id *ID) { id.Start = 0 }, Unknown, ErrElsewhere},
		"no pid":                   {func(id *ID) { id.PID = 0 }, Unknown, ErrElsewhere},
		"zero":                     {func(id *ID) { *id = ID{} }, Unknown, ErrElsewhere},
	} {
		t.Run(name, func(t *testing.T) {
			id := child
			c.change(&id)
			wantState(t, id, c.state)
			if err := id.Kill(t.Context()); !errors.Is(err, c.err) {
				t.Errorf("Kill = %v, want %v", err, c.err)
			}
			wantState(t, child, Alive)
		})
	}
}

func TestKillRefusesSelf(t *testing.T) {
	me, err := Self()
	must(t, err)
	wantState(t, me, Alive)
	if err := me.Kill(context.Background()); !errors.Is(err, errSelf) {
		t.Fatalf("Kill = %v, want ErrSelf", err)
	}
}

// In each of these, a plain reading of /proc would call a running process dead.
func TestNamespacesGiveUnknown(t *testing.T) {
	for name, flags := range map[string][]string{
		"pid, with the outer /proc": {"--pid"},
		"time":                      {"--time", "--boottime", "1000"},
	} {
		t.Run(name, func(t *testing.T) {
			_, id, ownView := startChild(t, "wait", append([]string{"unshare", "--kill-child"}, flags...)...)
			wantState(t, id, Unknown)
			if ownView != "unknown" {
				t.Errorf("from inside, it is %s", ownView)
			}
		})
	}
}

func TestStatWithAwkwardName(t *testing.T) {
	got, err := parseStat([]byte("7 (a) Z (b) S 1 7 7 0 -1 0 0 0 0 0 0 0 0 0 20 0 3 0 4242 0 0\n"))
	if want := (stat{state: 'S', threads: 3, start: 4242}); err != nil || got != want {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestEncoding(t *testing.T) {
	id := ID{Host: "h", Machine: "mm", Boot: "b", PIDNamespace: 1, PID: 2, Start: 3}
	const frozen = "01" + "0100000000000000" + "02000000" + "0300000000000000" + "0168" + "026d6d" + "0162"
	b := id.Encode()
	if got := hex.EncodeToString(b); got != frozen {
		t.Errorf("encoded as %s, want %s", got, frozen)
	}
	if got, err := Decode(append(b, 0, 0)); err != nil || got != id {
		t.Errorf("with padding, decoded as %+v, %v", got, err)
	}
	for n := range b {
		if _, err := Decode(b[:n]); err == nil {
			t.Errorf("accepted the first %d bytes", n)
		}
	}
	long := strings.Repeat("x", 1000)
	b = ID{Host: long, Machine: long, Boot: long, PID: math.MaxInt32}.Encode()
	if _, err := Decode(b); err != nil || len(b) != 216 {
		t.Errorf("the longest ID takes %d bytes; decoding gave %v", len(b), err)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(ID{Host: "host", Boot: "boot", PID: 7}.Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if id, err := Decode(b); err == nil && !strings.HasPrefix(string(b), string(id.Encode())) {
			t.Fatalf("%x decodes to %+v, which encodes differently", b, id)
		}
	})
}
