package tests

import (
	"os"
	"strings"
	"syscall"
	"testing"
)

// up starts scoutd up in a folder whose name needs quoting.
func (c *cluster) up(user *syscall.Credential, flags ...string) *process {
	c.t.Helper()
	p := c.spawn("up", upCommand(user, flags...))
	p.awaitReady()
	c.image = c.path("it's up", "volume.img")
	return p
}

func upCommand(user *syscall.Credential, flags ...string) command {
	return command{args: append([]string{scoutd, "up", "it's up", "--size", "256M"}, flags...), user: user}
}

// followAdvice runs the commands that up has printed.
func followAdvice(up *process, user *syscall.Credential) {
	var script string
	for line := range strings.Lines(up.log()) {
		if strings.HasPrefix(line, "  ") {
			script += line
		}
	}
	advice := shCommand(script)
	advice.user = user
	if said := up.c.output(advice); strings.Count(said, "hello\n") != 2 || !strings.Contains(said, "offline") {
		up.c.t.Errorf("the advice\n%s\nprinted\n%s", script, said)
	}
}

func TestUpRunAgainHasTheSameFiles(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	up := c.up(nil)
	followAdvice(up, nil)
	c.refused(c.run(upCommand(nil)), 1, "already up")
	c.sh(`cd "it's up"; scoutctl release node1/greeting
		{ cat scout.toml; echo '# applied by hand'; } | scoutctl config apply node2 -`)
	up.signalGroup(syscall.SIGINT)
	if up.wait() != 0 {
		t.Fatal(up.cmd.ProcessState)
	}
	c.wantNoMounts()
	c.check()

	up = c.up(nil, "--nodes", "3")
	c.wantText(c.sh(`cd "it's up"; cat node3/greeting; scoutctl config show node1 | tail -n 1`), "hello\n# applied by hand\n")
	c.sh(`cd "it's up"; echo '# edited' >> scout.toml; echo last > node2/last`)
	up.signal(syscall.SIGKILL)
	c.eventually("the mounts to go", func() bool { return len(c.mounts()) == 0 })

	up = c.up(nil)
	c.wantText(c.sh(`cd "it's up"; cat node1/last; scoutctl config show node1 | tail -n 1`), "last\n# edited\n")
	up.stop()
}

func TestUpOutlivesOneOfItsNodes(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	up := c.up(nil)
	first := decode[volumeStatus](c, c.ctl("status", "--json", "it's up/node1"))[0].Nodes[0]
	c.must(syscall.Kill(first.PID, syscall.SIGKILL))
	c.eventually("up to notice", func() bool { return strings.Contains(up.log(), "node1 has ended") })
	c.sh(`cd "it's up"; echo x > node2/f; scoutctl archive node2/f`)
	up.stop()
	c.wantNoMounts()
}

func TestUpRefusesBeforeItMakesAnything(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	c.refused(c.tryDaemon("up", "d", "--size", "1M"), 1, "too small")
	c.sh(`test ! -e d; mkdir d; echo nonsense > d/scout.toml`)
	c.refused(c.tryDaemon("up", "d"), 1, "scout.toml: line 1")
	c.wantText(c.sh(`ls -A d`), "scout.toml\n")
}

// Whether users may mount is the host's choice, made with the mode of /dev/fuse.
func TestUpForAnOrdinaryUser(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	c.must(os.Chown(c.dir, int(nobody.Uid), int(nobody.Gid)))
	if c.run(command{args: []string{"test", "-w", "/dev/fuse"}, user: nobody}).code == 0 {
		up := c.up(nobody)
		followAdvice(up, nobody)
		up.stop()
	} else {
		t.Log("this host keeps ordinary users from /dev/fuse, so only the refusal is tested")
		c.refused(c.run(upCommand(nobody)), 1, "/dev/fuse")
		c.image = c.path("it's up", "volume.img")
	}
	c.wantNoMounts()
	a := c.newNode("a", nodeOptions{env: []string{"SCOUT_STATE_DIR=" + c.path("root's state")}}).start()
	c.wantText(c.sh(`stat -c %u:%g "$1"`, a.dir), "65534:65534\n")
}
