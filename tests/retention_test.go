package tests

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/client"
)

// A keptScene is a folder with the file top/mid/f, its second name side/link, and things to put in their place.
// Its descriptors of the file are older than any retention.
type keptScene struct {
	name     string
	dirs     []string
	plain    []*os.File
	appender []*os.File
	file     *client.File
}

const keptFile = "top/mid/f"

func (c *cluster) newKeptScene(name string, program *client.Client, nodes ...*node) keptScene {
	s := keptScene{name: name}
	c.sh(`mkdir "$1"; cd "$1"; mkdir -p top/mid side empty; echo earlier > top/mid/f; scoutctl archive top/mid/f
		echo contents > top/mid/f; echo other > other; ln top/mid/f side/link; setfattr -n user.old top/mid/f; setfacl -m u:7:r top/mid/f`, nodes[0].path(name))
	for _, n := range nodes {
		s.dirs = append(s.dirs, n.path(name))
		s.plain = append(s.plain, n.open(name+"/"+keptFile, os.O_RDWR))
		s.appender = append(s.appender, n.open(name+"/"+keptFile, os.O_WRONLY|os.O_APPEND))
	}
	var err error
	s.file, err = program.OpenFile(c.t.Context(), name+"/"+keptFile, os.O_RDWR, 0)
	c.must(err)
	return s
}

func (c *cluster) describeKept(dir string) string {
	return c.sh(`cd "$1"; find top side | sort; for f in top/mid/f side/link; do
		cat $f; stat -c '%i %a %u %g %h %s %x %y %z' $f; getfattr -d -m - $f; lsattr $f; done`, dir)
}

// throughMount returns the outcome of each call that would change the file, on one node.
func (s keptScene) throughMount(i int) map[string]error {
	at, fd := func(name string) string { return s.dirs[i] + "/" + name }, int(s.plain[i].Fd())
	other, err := os.Open(at("other"))
	if err != nil {
		return map[string]error{"open the other file": err}
	}
	defer other.Close()
	got := map[string]error{
		"write":     errorOf(unix.Pwrite(fd, []byte("x"), 0)),
		"extend":    errorOf(unix.Pwrite(fd, make([]byte, 16384), 4096)),
		"append":    errorOf(s.appender[i].Write([]byte("x"))),
		"copy":      errorOf(unix.CopyFileRange(int(other.Fd()), nil, fd, new(int64), 1, 0)),
		"sendfile":  errorOf(unix.Sendfile(fd, int(other.Fd()), nil, 1)),
		"ftruncate": unix.Ftruncate(fd, 1),
		"fchmod":    unix.Fchmod(fd, 0o600),
		"chattr +i": unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, immutable),
		"chattr +a": unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, appendOnly),
	}
	for _, mode := range []uint32{0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_ZERO_RANGE, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE} {
		got[fmt.Sprint("fallocate ", mode)] = unix.Fallocate(fd, mode, 0, 8192)
	}
	for _, name := range []string{keptFile, "side/link"} {
		f := at(name)
		for _, flags := range []int{unix.O_WRONLY, unix.O_RDWR, unix.O_WRONLY | unix.O_APPEND, unix.O_RDONLY | unix.O_TRUNC, unix.O_WRONLY | unix.O_CREAT} {
			got[fmt.Sprint("open ", name, flags)] = tryOpen(f, flags)
		}
		for call, err := range map[string]error{
			"empty": unix.Truncate(f, 0), "lengthen": unix.Truncate(f, 1000), "chmod": unix.Chmod(f, 0o777), "chown": unix.Chown(f, 5, -1),
			"chgrp": unix.Chown(f, -1, 5), "touch": unix.UtimesNano(f, nil), "utimes": unix.UtimesNano(f, make([]unix.Timespec, 2)),
			"setxattr": unix.Setxattr(f, "trusted.new", nil, 0), "removexattr": unix.Removexattr(f, "user.old"),
			"drop the ACL": unix.Removexattr(f, "system.posix_acl_access"), "link": unix.Link(f, at("new")), "unlink": unix.Unlink(f),
			"rename over": unix.Rename(at("other"), f), "exchange with": unix.Renameat2(unix.AT_FDCWD, at("other"), unix.AT_FDCWD, f, unix.RENAME_EXCHANGE),
		} {
			got[call+" "+name] = err
		}
	}
	for _, name := range []string{keptFile, "side/link", "top/mid", "top", "side", ""} {
		for mode, to := range map[uint]string{0: s.dirs[i] + ".moved", unix.RENAME_NOREPLACE: at(name) + ".new", unix.RENAME_WHITEOUT: s.dirs[i] + ".moved"} {
			if name != "" || mode != unix.RENAME_NOREPLACE {
				got[fmt.Sprint("rename ", name, mode)] = unix.Renameat2(unix.AT_FDCWD, at(name), unix.AT_FDCWD, to, mode)
			}
		}
		if name != "" {
			got["exchange "+name] = unix.Renameat2(unix.AT_FDCWD, at(name), unix.AT_FDCWD, at("empty"), unix.RENAME_EXCHANGE)
			got["exchange back "+name] = unix.Renameat2(unix.AT_FDCWD, at("empty"), unix.AT_FDCWD, at(name), unix.RENAME_EXCHANGE)
		}
	}
	return got
}

func (s keptScene) throughClient(ctx context.Context, p *client.Client) map[string]error {
	f, other := s.name+"/"+keptFile, s.name+"/other"
	a, err := p.Stat(ctx, f)
	if err != nil || !a.Retained && !a.Held {
		return map[string]error{fmt.Sprintf("stat, which gave %+v,", a): err}
	}
	return map[string]error{
		"write": errorOf(s.file.WriteAt([]byte("x"), 0)), "truncate": s.file.Truncate(0),
		"create": errorOf(p.Create(ctx, f)), "append": errorOf(p.OpenFile(ctx, f, os.O_WRONLY|os.O_APPEND, 0)),
		"chmod":    p.SetAttr(ctx, f, client.AttrChange{Mode: new(fs.FileMode(0o777))}),
		"chown":    p.SetAttr(ctx, f, client.AttrChange{UID: new(uint32(5))}),
		"chtimes":  p.SetAttr(ctx, f, client.AttrChange{Mtime: time.Unix(1, 0)}),
		"resize":   p.SetAttr(ctx, f, client.AttrChange{Size: new(int64(1))}),
		"setxattr": p.SetXattr(ctx, f, "user.new", nil), "removexattr": p.RemoveXattr(ctx, f, "user.old"),
		"setflags": p.SetFlags(ctx, f, client.Immutable), "link": p.Link(ctx, f, "new"), "remove": p.Remove(ctx, f),
		"rename": p.Rename(ctx, f, "new"), "rename over": p.Rename(ctx, other, f), "rename the folder": p.Rename(ctx, s.name, "new"),
		"replace":         errorOf(p.MakeBatch(ctx, s.name+"/top/mid", []client.NewFile{{Name: "f", Replace: true}})),
		"release outside": p.ReleaseOutside(ctx, a.Ino, a.Version),
	}
}

// keptCommands would each change the file below $1. At the time $2 it had one more xattr, and at $3 another name.
var keptCommands = []string{
	`scoutctl cp small/f "$1/top/mid"`,
	`scoutctl cp large/f "$1/top/mid"`,
	`scoutctl cp --offline small/f "$1/top/mid"`,
	`scoutctl cp "$1/other" "$1/side/link"`,
	`cp -a "$1/top/mid/f" same/f; chmod 600 same/f; scoutctl cp same/f "$1/top/mid"`,
	`scoutctl cp --delete nothing "$1/top"`,
	`scoutctl restore "$1/top" --as-of "$2"`,
	`scoutctl restore "$1/top" --as-of "$3"`,
}

func TestNothingChangesARetainedOrHeldFile(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	t.Setenv("SCOUT_STATE_DIR", c.path("state"))
	a, b := c.mount("a"), c.mount("b")
	c.startAgent()
	ctx := t.Context()
	program, err := client.Join(ctx, c.loop(c.image), client.Options{NoKill: true, Log: slog.New(slog.DiscardHandler)})
	c.must(err)
	defer func() { c.must(program.Close(ctx)) }()
	c.sh(`mkdir small large same nothing; echo x > small/f; truncate -s 100M large/f; echo x >> large/f`)

	for _, kind := range []struct{ name, command, reason string }{
		{"retained", "retain --until 2099-01-01", "retained until 2099-01-01"}, {"held", "hold", "legal hold"},
	} {
		s := c.newKeptScene(kind.name, program, a, b)
		moments := strings.Fields(c.sh(`cd "$1/top/mid"; setfattr -n user.was f; date -Ins; setfattr -x user.was f; mv f was; date -Ins; mv was f`, s.dirs[0]))
		before := c.describeKept(s.dirs[1])
		c.sh(`scoutctl `+kind.command+` "$1"`, a.path(s.name, keptFile))
		for way, outcomes := range map[string]map[string]error{"a": s.throughMount(0), "b": s.throughMount(1), "client": s.throughClient(ctx, program)} {
			for call, err := range outcomes {
				if !errors.Is(err, syscall.EPERM) {
					t.Errorf("%s file, through %s: %s gives %v", kind.name, way, call, err)
				}
			}
		}
		for i, command := range keptCommands {
			if r := c.run(shCommand(command, s.dirs[i%2], moments[0], moments[1])); r.code != 1 || !strings.Contains(r.stderr, kind.reason) {
				t.Errorf("%s file: %s: %v", kind.name, command, r)
			}
		}
		c.refused(c.tryCtl("trash", "restore", b.path(s.name, keptFile)), 1, "the name is in use")
		c.must(errors.Join(s.file.Close(), s.plain[0].Close(), s.plain[1].Close(), s.appender[0].Close(), s.appender[1].Close()))

		c.sh(`cd "$1"; for verb in archive verify release stage pin unpin release; do scoutctl $verb top/mid/f; done
			echo new > top/mid/new; mv top/mid/new top/renamed; rm top/renamed`, s.dirs[1])
		c.wantStates(b.path(s.name, "top"), "offline")
		for _, dir := range s.dirs {
			c.wantText(c.describeKept(dir), before)
		}
	}

	c.wantText(c.sh(`cd b; scoutctl find . --retained | sort; scoutctl find . --held --name f; scoutctl find held --held=false
		scoutctl stat retained/side/link held/side/link held | grep -E '^  (retained|held)'
		scoutctl stat --json retained/side/link held/side/link | grep -Eo '"(retained|held)":true'`),
		"./retained/side/link\n./retained/top/mid/f\n./held/top/mid/f\nheld/other\n  retained: until 2099-01-01 00:00:00\n  held:     yes\n"+
			"  retained: files below it are retained or held, so it cannot be renamed\n\"retained\":true\n\"held\":true\n")
	c.refused(c.tryCtl("retain", "-r", "b/retained/top", "--for", "1y"), 1, "can only be lengthened, and the file is retained until 2099")
	c.refused(c.tryCtl("retain", "b/held/other", "--until", "3027-01-01"), 1, "more than 100 years")
	c.refused(c.tryCtl("retain", "b/held/other", "--until", "2h"), 2, "use --for")
	c.refused(c.tryCtl("retain", "b/held/other"), 2, "one of --for and --until")
	c.sh(`chown 65534 b/held/other`)
	for _, verb := range []string{"retain --for 1h", "hold", "unhold"} {
		asOwner := shCommand(`scoutctl ` + verb + ` b/held/other`)
		asOwner.user = nobody
		c.refused(c.run(asOwner), 1, "needs root")
	}
	c.sh(`scoutctl unhold -r b/held b/retained; mv a/held a/free; rm -r a/free`)
	c.refused(c.run(shCommand(`rm a/retained/side/link`)), 1, "Operation not permitted")
	log := c.ctl("audit", b.dir)
	for _, want := range []string{
		"retain: begun: --until 209", "\n    /retained/top/mid/f\n", "retain: failed (see ", "hold: begun", "unhold: begun: -r", "changed 1 file, and 0 failed",
	} {
		if !strings.Contains(log, want) {
			t.Errorf("the audit log lacks %q:\n%s", want, log)
		}
	}
}

func TestMappingsCannotChangeARetainedFile(t *testing.T) {
	t.Parallel()
	c, a, b := pair(t)
	for name, setter := range map[string]*node{"here": a, "elsewhere": b} {
		a.write(name, "old")
		page, unmap := c.mapShared(a.path(name), os.O_RDWR)
		page[0] = '1'
		c.ctl("retain", setter.path(name), "--for", "1h")
		if store(page, '2') {
			t.Errorf("a store went through after the file was retained %s", name)
		}
		// A page that another mapping has filled can be dirtied with no request. It must not be written.
		reader := a.open(name, os.O_RDONLY)
		private, err := unix.Mmap(int(reader.Fd()), 0, 1, unix.PROT_READ, unix.MAP_PRIVATE)
		c.must(err)
		if private[0] == '1' && store(page, '3') && unix.Msync(page, unix.MS_SYNC) == nil {
			t.Error("msync did not report the refused store")
		}
		c.must(unix.Munmap(private))
		unmap()
		b.expect(name, "1ld")
		a.expect(name, "1ld")
	}
}

func TestANamespaceRetainsWithNoAgentAndRecoverKeepsThat(t *testing.T) {
	t.Parallel()
	c, a, b := pair(t)
	config := c.repoConfig() + "[namespace.masters]\npath = \"masters\"\nretain = \"7y\"\nretain_after = \"0.5s\"\n"
	a.configure(config)
	writer := b.open("masters/open", os.O_WRONLY|os.O_CREATE)
	reader := b.open("masters/read", os.O_RDONLY|os.O_CREATE)
	c.sh(`mkdir b/d; echo x | tee b/masters/closed b/brief > b/d/held; scoutctl retain b/brief --for 0.5s`)
	awaitFound := func(test, want string) {
		t.Helper()
		c.eventually(want, func() bool { return c.sh(`scoutctl find a "$1" | sort`, test) == want })
	}
	awaitFound("--retained", "a/masters/closed\na/masters/read\n")
	awaitFound("--retention-ended", "a/brief\n")
	c.must(errors.Join(errorOf(writer.WriteString("late")), writer.Close(), reader.Close(), os.Remove(b.path("brief"))))
	awaitFound("--retained", "a/masters/closed\na/masters/open\na/masters/read\n")

	c.must(os.WriteFile(c.path("weaker.toml"), []byte(c.repoConfig()+"[trash]\nkeep = \"0s\"\n"), 0o644))
	r := c.tryCtl("config", "apply", a.dir, "weaker.toml")
	if status := c.tryCtl("status", b.dir).stdout; !strings.Contains(r.stderr, "keep stays 7d until") || !strings.Contains(status, "keep is still 7d, and becomes 0s at") {
		t.Errorf("a shorter keep gives %v, and the status %s", r, status)
	}

	// The hold is in the metadata backup when the command returns.
	agent := c.newNode("agent", nodeOptions{agent: true}).start()
	c.sh(`scoutctl archive -r a; scoutctl hold b/d/held`)
	const describe = `scoutctl stat -r --json "$1" | grep -Eo '"(retained|held)[^,}]*' | sort`
	before := c.sh(describe, "a")
	for _, n := range []*node{agent, b, a} {
		n.kill()
	}
	c.image = c.path("new.img")
	c.ctl("mkfs", c.image, "--size", "256M")
	c.ctl("recover", c.image, "--config", "weaker.toml")
	c.mount("heir")
	c.wantText(c.sh(describe, "heir"), before)
	for _, command := range []string{`rm heir/masters/closed`, `rm heir/d/held`, `mv heir/masters heir/x`, `mv heir/d heir/x`} {
		c.refused(c.run(shCommand(command)), 1, "Operation not permitted")
	}
}
