package testvol

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"testing"

	"github.com/scout-archive/scout/internal/sys/process"
)

// StartProcess starts a process that does nothing, for a node to name as its own.
// Once end has been called, or the test is over, others find the node dead.
func StartProcess(t testing.TB) (id process.ID, end func()) {
	t.Helper()
	cmd := exec.Command("cat")
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	end = sync.OnceFunc(func() {
		_ = input.Close()
		_ = cmd.Wait() // a leader may have killed it
	})
	t.Cleanup(end)
	id, err = process.Self()
	if err == nil {
		id.PID = cmd.Process.Pid
		id.Start, err = startTime(id.PID)
	}
	if err != nil {
		t.Fatal(err)
	}
	return id, end
}

func startTime(pid int) (uint64, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, err
	}
	const startField = 19 // counting from after the name
	return strconv.ParseUint(string(bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])[startField]), 10, 64)
}

// RemoteProcess is a process on another host. It is expelled only once its lease has passed.
var RemoteProcess = process.ID{Host: "elsewhere", Boot: "another boot", PID: 1, Start: 1}
