// Package tests runs the real programs on real mounts. It needs root, /dev/fuse
// and loop devices, and fails without them.
//
// A test starts with newCluster, which formats a volume, and adds nodes:
//
//	c := newCluster(t, clusterOptions{})
//	a, b := c.mount("a"), c.mount("b")
//	c.startAgent()
//	c.sh(`echo hello > a/greeting`)
//	c.ctl("archive", b.path("greeting"))
//
// Commands run in the cluster's folder, where each node's mount point has the
// node's name. When the test ends, every node still running must stop cleanly
// and the volume must pass scoutctl check. If the test failed, the daemons' logs
// are shown; if it hangs, they end with the daemons' stacks.
//
// Close files before pausing their node: a child process closes its copies as it
// starts, and would wait for the node. SCOUT_SOAK=1 lengthens runs.
package tests

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Set by TestMain.
var scoutd, scoutctl, goroot string

func TestMain(m *testing.M) {
	if request := os.Getenv(workloadEnv); request != "" {
		os.Exit(serveWorkload(request))
	}
	bin, err := publicTempDir("scout-bin-")
	if err == nil {
		err = setUp(bin)
	}
	code := 1
	if err == nil {
		code = m.Run()
	} else {
		fmt.Fprintln(os.Stderr, err)
	}
	os.RemoveAll(bin)
	os.Exit(code)
}

func setUp(bin string) error {
	if os.Geteuid() != 0 {
		return errors.New("these tests mount and use loop devices, so they need root; run make test")
	}
	scoutd, scoutctl = filepath.Join(bin, "scoutd"), filepath.Join(bin, "scoutctl")
	root, err := exec.Command("go", "env", "GOROOT").Output()
	switch {
	case err == nil:
		goroot = strings.TrimSpace(string(root))
	case os.Getenv(programsVar) == "":
		return fmt.Errorf("go env GOROOT: %w", err)
	default:
		// A machine that is given built programs may lack Go. Only the tests that copy its source then fail.
		goroot = filepath.Join(bin, "no-goroot")
	}
	provide := buildPrograms
	if os.Getenv(programsVar) != "" {
		provide = copyPrograms
	}
	if err := provide(bin); err != nil {
		return err
	}
	return os.Setenv("PATH", bin+":"+os.Getenv("PATH")+":/usr/sbin:/sbin")
}

// programsVar names a folder of programs that are already built, for a machine that is too slow to build them.
const programsVar = "SCOUT_PROGRAMS"

func copyPrograms(bin string) error { return os.CopyFS(bin, os.DirFS(os.Getenv(programsVar))) }

func buildPrograms(bin string) error {
	build := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-o", bin+"/", "../cmd/...")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("build the programs: %w\n%s", err, out)
	}
	return nil
}

// publicTempDir makes a folder that ordinary users can enter too.
func publicTempDir(prefix string) (string, error) {
	dir, err := os.MkdirTemp("", prefix)
	if err != nil {
		return "", err
	}
	if err := os.Chmod(dir, 0o755); err != nil {
		return dir, err
	}
	return filepath.EvalSymlinks(dir)
}

// scaled returns quick, or under SCOUT_SOAK=1, soak.
func scaled[T int | time.Duration](quick, soak T) T {
	if os.Getenv("SCOUT_SOAK") == "1" {
		return soak
	}
	return quick
}
