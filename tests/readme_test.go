package tests

import (
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// The README's commands run in a folder that has the Makefile and the programs
// under test. make run is not left to build them again, and any other target is
// only looked up, since make test is what is running.
func TestTheReadmesCommandsWork(t *testing.T) {
	t.Parallel()
	c := newBareCluster(t, clusterOptions{})
	c.sh(`ln -s "$1/Makefile" "$1/scripts" .; ln -s "$2" bin`, c.source("."), filepath.Dir(scoutd))
	const prelude = `unset MAKEFLAGS; make() {
		if [ "$1" = run ]; then exec make --assume-old=build run; fi
		command make --dry-run "$@" > /dev/null
	}
	`
	var up *process
	var said string
	for _, block := range c.shellBlocks("README.md") {
		script := ""
		for line := range strings.Lines(block.script) {
			if strings.HasPrefix(line, "make run") && up == nil {
				up = c.spawn("make-run", shCommand(prelude+line))
				up.awaitReady()
			} else {
				script += line
			}
		}
		said += c.sh(prelude + script)
	}
	if up == nil || strings.Count(said, "hello\n") != 2 || !strings.Contains(said, "offline") {
		t.Fatalf("the commands printed\n%s", said)
	}
	up.signalGroup(syscall.SIGINT)
	up.wait() // make has waited for scoutd
	c.wantNoMounts()
	c.image = c.path("demo", "volume.img")
}
