//go:build packages

package tests

import (
	"debug/elf"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
)

const buildTime = 20 * time.Minute

// inClone runs a script in a clone of the last commit, and then deletes that. $1 is the cluster's folder.
func inClone(c *cluster, script string) {
	c.t.Helper()
	build := shCommand(`git clone -q "file://$2" clone; cd clone; git tag -f v1.8.7 >&2
		unset MAKEFLAGS; `+script+`; cd ..; rm -rf clone`, c.dir, c.source("."))
	build.timeout, build.env = buildTime, []string{"GOFLAGS=-trimpath -buildvcs=auto"}
	c.output(build)
}

// tryUp runs the scoutd up that is on the PATH, and does what it advises.
func tryUp(c *cluster, on func(script string, args ...string) command) {
	c.t.Helper()
	up := c.spawn("up", on(`trap : INT; scoutd up demo --size 256M`))
	up.awaitReady()
	script := ""
	for line := range strings.Lines(up.log()) {
		if strings.HasPrefix(line, "  ") {
			script += line
		}
	}
	if said := c.output(on(script)); strings.Count(said, "hello\n") != 2 || !strings.Contains(said, "offline") {
		c.t.Errorf("the advice\n%s\nprinted\n%s", script, said)
	}
	up.signalGroup(syscall.SIGINT)
	c.eventually("the nodes to leave", func() bool { return c.run(on(`scoutctl check demo/volume.img`)).code == 0 })
}

func wantVersion(c *cluster, on func(script string, args ...string) command) {
	c.t.Helper()
	for _, program := range []string{"scoutd", "scoutctl"} {
		said := c.output(on(program + " --version"))
		if !strings.HasPrefix(said, program+" 1.8.7 (commit ") || !strings.Contains(said, "\nvolume format 1\n") {
			c.t.Errorf("%s --version printed\n%s", program, said)
		}
	}
}

func withPrograms(bin string) func(script string, args ...string) command {
	return func(script string, args ...string) command {
		return shCommand(`PATH='`+bin+`':/usr/bin:/bin; `+script, args...)
	}
}

func TestPackageByGoInstall(t *testing.T) {
	c := newBareCluster(t, clusterOptions{timeout: buildTime})
	inClone(c, `GOBIN=$1/bin go install ./cmd/...`)
	wantVersion(c, withPrograms(c.path("bin")))
	tryUp(c, withPrograms(c.path("bin")))
}

func TestPackages(t *testing.T) {
	c := newBareCluster(t, clusterOptions{timeout: buildTime})
	inClone(c, `make package ARCHES=`+runtime.GOARCH+` DIST="$1/dist"`)
	c.sh(`cd dist; sha256sum --check SHA256SUMS`)
	file := func(pattern string) string { return strings.TrimSpace(c.sh(`ls "$PWD"/dist/` + pattern)) }
	deb, rpm, tarball := file("scout_1.8.7-1_*.deb"), file("scout-1.8.7-1.*.rpm"), file("scout-1.8.7-linux-*.tar.gz")

	t.Run("deployment", func(t *testing.T) { tryDeployment(t, deb) })
	t.Run("deb", func(t *testing.T) {
		tryPackage(t, deb, `dpkg --install ./*.deb`, `dpkg --purge scout`)
	})
	t.Run("rpm", func(t *testing.T) {
		// Debian's rpm does not know that /bin/sh is installed.
		tryPackage(t, rpm, `rpm --upgrade --force --nodeps ./*.rpm`, `rpm --erase scout`)
	})
	t.Run("tarball", func(t *testing.T) { tryTarball(t, tarball) })
}

func tryPackage(t *testing.T, file, install, remove string) {
	c := newCluster(t, clusterOptions{})
	m := c.newMachine("alpha", c.image, file)
	m.sh(`rm -f /etc/dpkg/dpkg.cfg.d/*; ` + install) // Small images are told to leave out the manual.
	wantVersion(c, m.command)
	tryUp(c, m.command)
	wantWellMade(m, "/usr")

	// A file stays open through an upgrade and a removal.
	m.sh(`mkdir /mnt/scout; mount -t scout /dev/mapper/scout /mnt/scout; echo DIR=/mnt/scout > /etc/scout/data.conf
		exec 3> /mnt/scout/f; echo one >&3; ` + install + `; echo two >&3; ` + remove + `; echo three >&3
		test ! -e /usr/bin/scoutd; test ! -L /usr/sbin/mount.scout; test -s /etc/scout/data.conf`)
	c.wantText(m.sh(`cat /mnt/scout/f`), "one\ntwo\nthree\n")
	m.sh(install + `; umount /mnt/scout`)
}

func tryTarball(t *testing.T, file string) {
	c := newCluster(t, clusterOptions{})
	m := c.newMachine("alpha", c.image, file)
	m.sh(`tar -xf scout-*.tar.gz -C /usr/local --strip-components 1; ln -s /usr/local/sbin/*mount*.scout /sbin`)
	wantVersion(c, m.command)
	wantWellMade(m, "/usr/local")
	m.sh(`mount -t scout /dev/mapper/scout /mnt; echo x > /mnt/f; umount /mnt`)

	c.sh(`tar -xf "$1" --strip-components 1 --wildcards '*/bin'`, file)
	for _, name := range []string{"scoutd", "scoutctl"} {
		program, err := elf.Open(filepath.Join(c.path("bin"), name))
		c.must(err)
		if program.Section(".interp") != nil || program.Section(".symtab") != nil {
			t.Errorf("%s is not static and stripped", name)
		}
		c.must(program.Close())
	}
}

// wantWellMade has each installed file read by the tool that it is meant for.
func wantWellMade(m *machine, prefix string) {
	m.c.t.Helper()
	m.c.wantText(m.sh(`cd "$1/share"
		systemd-analyze verify --man=no --recursive-errors=no scout-mount@data.service scout-agent@data.service 2>&1
		for page in man/man1/scoutctl*.1.gz man/man8/{scoutd*,*mount*.scout}.8.gz; do zcat "$page" | mandoc -T lint -W warning; done
		test -s man/man1/scoutctl-repo-scrub.1.gz
		bash -n bash-completion/completions/scoutd; zsh -n zsh/*/_scoutctl
		scoutctl config check doc/scout/examples/scout.toml > /dev/null
		grep -q '^======== github.com/hanwen/go-fuse' doc/scout/copyright
		test -s doc/scout/docs/monitoring.md; cmp {scout,doc/scout/packaging}/prometheus/alerts.yml
		promtool check rules scout/prometheus/alerts.yml > /dev/null
		fish -c 'source fish/vendor_completions.d/scoutctl.fish; complete -C "scoutctl repo scr"' | cut -f1`, prefix), "scrub\n")
}
