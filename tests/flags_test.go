package tests

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// The flags of FS_IOC_SETFLAGS.
const immutable, appendOnly = 0x10, 0x20

// chattr adds a flag to those that a file has.
func (c *cluster) chattr(path string, flag int) {
	c.t.Helper()
	f, err := os.Open(path)
	c.must(err)
	defer f.Close()
	flags, err := unix.IoctlGetUint32(int(f.Fd()), unix.FS_IOC_GETFLAGS)
	c.must(err)
	c.must(unix.IoctlSetPointerInt(int(f.Fd()), unix.FS_IOC_SETFLAGS, int(flags)|flag))
}

// mountExt4 returns the mount point of a new ext4, to compare with.
func (c *cluster) mountExt4() string {
	c.sh(`truncate -s 32M ext4.img; mkfs.ext4 -q ext4.img; mkdir ext4; mount -o loop ext4.img ext4`)
	c.t.Cleanup(func() { c.sh(`umount ext4`) })
	return c.path("ext4")
}

// A flagScene is a folder that holds the file f, the empty directory e, and the
// directory d with a file and a directory in it. Its descriptors of f are older than any flag.
type flagScene struct {
	dir             string
	plain, appender int
}

func (s flagScene) at(name string) string { return filepath.Join(s.dir, name) }

func (c *cluster) newFlagScene(dir string) flagScene {
	s := flagScene{dir: dir}
	c.must(errors.Join(os.MkdirAll(s.at("d/sub"), 0o755), os.Mkdir(s.at("e"), 0o755)))
	for _, name := range []string{"f", "other", "d/in"} {
		c.must(os.WriteFile(s.at(name), []byte("contents"), 0o644))
	}
	for _, name := range []string{"f", "d"} {
		c.must(unix.Setxattr(s.at(name), "user.old", nil, 0))
	}
	var err error
	s.plain, err = unix.Open(s.at("f"), unix.O_RDWR|unix.O_CLOEXEC, 0)
	c.must(err)
	s.appender, err = unix.Open(s.at("f"), unix.O_WRONLY|unix.O_APPEND|unix.O_CLOEXEC, 0)
	c.must(err)
	return s
}

func tryOpen(path string, flags int) error {
	fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o644)
	if err != nil {
		return err
	}
	return unix.Close(fd)
}

type flagCall struct {
	name string
	do   func(s flagScene) error
}

func flagCalls() (calls []flagCall) {
	add := func(name string, do func(s flagScene) error) { calls = append(calls, flagCall{name, do}) }
	for _, flags := range []int{
		unix.O_RDONLY, unix.O_WRONLY, unix.O_RDWR, unix.O_WRONLY | unix.O_APPEND, unix.O_RDWR | unix.O_APPEND,
		unix.O_RDONLY | unix.O_TRUNC, unix.O_WRONLY | unix.O_APPEND | unix.O_TRUNC, unix.O_WRONLY | unix.O_CREAT,
	} {
		add(fmt.Sprintf("open f with %#x", flags), func(s flagScene) error { return tryOpen(s.at("f"), flags) })
	}
	add("append", func(s flagScene) error { return errorOf(unix.Write(s.appender, []byte("x"))) })
	add("write at the end", func(s flagScene) error { return errorOf(unix.Pwrite(s.plain, []byte("x"), 100)) })
	add("ftruncate", func(s flagScene) error { return unix.Ftruncate(s.plain, 1) })
	add("extend", func(s flagScene) error { return unix.Truncate(s.at("f"), 1000) })
	for _, mode := range []uint32{0, unix.FALLOC_FL_KEEP_SIZE, unix.FALLOC_FL_ZERO_RANGE, unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE} {
		add(fmt.Sprintf("fallocate with %#x", mode), func(s flagScene) error { return unix.Fallocate(s.plain, mode, 0, 8192) })
	}
	for _, name := range []string{"f", "d"} {
		add("chmod "+name, func(s flagScene) error { return unix.Chmod(s.at(name), 0o700) })
		add("chown "+name, func(s flagScene) error { return unix.Chown(s.at(name), 5, -1) })
		add("touch "+name, func(s flagScene) error { return unix.UtimesNano(s.at(name), nil) })
		add("set the times of "+name, func(s flagScene) error { return unix.UtimesNano(s.at(name), make([]unix.Timespec, 2)) })
		add("touch the mtime of "+name, func(s flagScene) error {
			return unix.UtimesNano(s.at(name), []unix.Timespec{{Nsec: unix.UTIME_OMIT}, {Nsec: unix.UTIME_NOW}})
		})
		add("set an xattr of "+name, func(s flagScene) error { return unix.Setxattr(s.at(name), "user.new", nil, 0) })
		add("remove an xattr of "+name, func(s flagScene) error { return unix.Removexattr(s.at(name), "user.old") })
	}
	add("create in d", func(s flagScene) error { return tryOpen(s.at("d/new"), unix.O_WRONLY|unix.O_CREAT) })
	add("write in d", func(s flagScene) error { return tryOpen(s.at("d/in"), unix.O_WRONLY|unix.O_CREAT|unix.O_TRUNC) })
	add("tmpfile in d", func(s flagScene) error { return tryOpen(s.at("d"), unix.O_WRONLY|unix.O_TMPFILE) })
	add("mkdir in d", func(s flagScene) error { return unix.Mkdir(s.at("d/dir"), 0o755) })
	add("mkdir again in d", func(s flagScene) error { return unix.Mkdir(s.at("d/sub"), 0o755) })
	add("mkfifo in d", func(s flagScene) error { return unix.Mkfifo(s.at("d/fifo"), 0o644) })
	add("symlink in d", func(s flagScene) error { return unix.Symlink("in", s.at("d/symlink")) })
	for _, names := range [][2]string{{"f", "new"}, {"other", "d/link"}, {"d/in", "out"}} {
		add(fmt.Sprint("link ", names), func(s flagScene) error { return unix.Link(s.at(names[0]), s.at(names[1])) })
	}
	for _, name := range []string{"f", "d/in"} {
		add("unlink "+name, func(s flagScene) error { return unix.Unlink(s.at(name)) })
	}
	for _, name := range []string{"d", "d/sub"} {
		add("rmdir "+name, func(s flagScene) error { return unix.Rmdir(s.at(name)) })
	}
	for _, mode := range []uint{0, unix.RENAME_NOREPLACE, unix.RENAME_EXCHANGE, unix.RENAME_WHITEOUT} {
		for _, names := range [][2]string{
			{"f", "moved"}, {"f", "other"}, {"other", "f"}, {"f", "f"}, {"d", "moved"}, {"d", "e"}, {"e", "d"}, {"e", "d/sub"},
			{"d/in", "moved"}, {"d/in", "d/moved"}, {"other", "d/in"}, {"out", fmt.Sprint("d/arrived", mode)},
		} {
			add(fmt.Sprint("rename ", names, " with ", mode), func(s flagScene) error {
				_ = tryOpen(s.at("out"), unix.O_CREAT) // an earlier call may have moved it
				return unix.Renameat2(unix.AT_FDCWD, s.at(names[0]), unix.AT_FDCWD, s.at(names[1]), mode)
			})
		}
	}
	return calls
}

func TestFlagsSetOnAnotherNodeGiveTheAnswersOfExt4(t *testing.T) {
	c, a, b := pair(t)
	ext4 := c.mountExt4()
	for _, flag := range []int{immutable, appendOnly, immutable | appendOnly} {
		name := fmt.Sprint(flag)
		want, got := c.newFlagScene(filepath.Join(ext4, name)), c.newFlagScene(a.path(name))
		for _, target := range []string{"f", "d"} {
			c.chattr(want.at(target), flag)
			c.chattr(b.path(name, target), flag)
		}
		for _, call := range flagCalls() {
			if wantErr, err := call.do(want), call.do(got); !errors.Is(err, wantErr) {
				t.Errorf("with flags %#x, %s gives %v; on ext4, %v", flag, call.name, err, wantErr)
			}
		}
		// Here ext4 spares a descriptor that is older than the append-only flag.
		other, err := os.Open(got.at("other"))
		c.must(err)
		for _, err := range []error{
			errorOf(unix.Pwrite(got.plain, []byte("x"), 0)), errorOf(unix.CopyFileRange(int(other.Fd()), nil, got.plain, new(int64), 1, 0)),
		} {
			if !errors.Is(err, syscall.EPERM) {
				t.Errorf("with flags %#x, an overwrite gives %v", flag, err)
			}
		}
		c.must(errors.Join(other.Close(), unix.Close(want.plain), unix.Close(want.appender), unix.Close(got.plain), unix.Close(got.appender)))
		c.sh(`cmp "$1/f" "$2/f"; chattr -ia "$2/f" "$2/d"; rm -r "$3"`, want.dir, got.dir, b.path(name))
	}
}

func TestSettingFlagsNeedsTheCapability(t *testing.T) {
	c, _, _ := pair(t)
	c.sh(`touch a/f a/own; chown 65534 a/own; chattr +ia a/f`)
	c.wantText(c.sh(`lsattr -l b/f | tr -s ' '`), "b/f Immutable, Append_Only\n")
	asOwner := shCommand(`chattr +i b/own`)
	asOwner.user = nobody
	for _, cmd := range []command{
		asOwner, shCommand(`setpriv --bounding-set -linux_immutable chattr -i b/f`), shCommand(`unshare -Ur chattr -i b/f`),
	} {
		c.refused(c.run(cmd), 1, "Operation not permitted")
	}
	c.refused(c.run(shCommand(`chattr +d b/own`)), 1, "Operation not supported")
	c.sh(`setpriv --reuid 65534 --inh-caps +linux_immutable --ambient-caps +linux_immutable chattr +i b/own`)
	c.wantText(c.sh(`scoutctl stat a/f a/own | grep flags; scoutctl stat --json a/own | grep -o '"immutable.*true'`),
		"  flags:    immutable, append-only\n  flags:    immutable\n\"immutable\":true\n")
}

// store reports whether a store to a mapping went through, and did not raise SIGBUS.
func store(page []byte, value byte) (stored bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { stored = recover() == nil }()
	page[0] = value
	return true
}

func (c *cluster) mapShared(path string, flags int) (page []byte, unmap func()) {
	c.t.Helper()
	f, err := os.OpenFile(path, flags, 0)
	c.must(err)
	page, err = unix.Mmap(int(f.Fd()), 0, 1, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	c.must(err)
	return page, func() {
		c.must(unix.Munmap(page))
		_ = f.Close() // it repeats the error of a refused write-back
	}
}

func TestMappingsOfProtectedFiles(t *testing.T) {
	c, a, b := pair(t)
	for _, setter := range []*node{a, b} {
		name := filepath.Base(setter.dir)
		a.write(name, "old")
		page, unmap := c.mapShared(a.path(name), os.O_RDWR)
		page[0] = '1'
		c.chattr(setter.path(name), immutable)
		a.expect(name, "1ld")
		if store(page, '2') {
			t.Errorf("a store went through after %s made the file immutable", name)
		}
		unmap()
		b.expect(name, "1ld")
	}

	a.write("log", "old")
	c.chattr(b.path("log"), appendOnly)
	page, unmap := c.mapShared(a.path("log"), os.O_RDWR|os.O_APPEND)
	defer unmap()
	if store(page, '3') {
		t.Error("a store to an append-only file went through")
	}
	// A page that another mapping has filled can be dirtied with no request. It must not be written.
	reader, err := os.Open(a.path("log"))
	c.must(err)
	defer reader.Close()
	private, err := unix.Mmap(int(reader.Fd()), 0, 1, unix.PROT_READ, unix.MAP_PRIVATE)
	c.must(err)
	defer func() { c.must(unix.Munmap(private)) }()
	if private[0] == 'o' && store(page, '4') && unix.Msync(page, unix.MS_SYNC) == nil {
		t.Error("msync did not report the refused store")
	}
	a.write("source", "5")
	source := a.open("source", os.O_RDWR)
	if private[0] == 'o' {
		if n, err := source.Read(page[:1]); err == nil {
			t.Errorf("a read of %d bytes into the mapping was not refused", n)
		}
	}
	b.expect("log", "old")
}

func TestProtectedFilesAreArchivedStagedAndRecovered(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a := c.mount("a")
	c.startAgent()
	c.sh(`mkdir a/drop a/shut; echo fixed > a/fixed; echo one > a/log; echo gone > a/shut/gone; echo small > small; truncate -s 70M large
		scoutctl archive a/shut/gone; rm a/shut/gone; chattr +i a/fixed a/shut a; chattr +a a/log a/drop
		scoutctl archive -r a; scoutctl release a/fixed a/log; scoutctl pin a/fixed; scoutctl unpin a/fixed; echo two >> a/log
		echo end >> large; scoutctl cp small a/drop/small; scoutctl cp large a/drop/large; cmp large a/drop/large; touch -d @1 small large`)
	for _, line := range []string{
		"cp small a/fixed", "cp large a/log", "cp small a/shut/new", "cp large a/shut/new", "cp small a/drop/small", "cp large a/drop/large",
		"trash restore a/shut/gone",
	} {
		c.refused(c.tryCtl(strings.Fields(line)...), 1, "operation not permitted")
	}
	c.sh(`scoutctl trash restore a/shut/gone --to a/drop/back; scoutctl archive -r a`)
	a.expect("fixed", "fixed\n")
	const listing = `cd "$1"; lsattr -dl . $(find . -mindepth 1 | sort) | tr -s ' '`
	const want = ". Immutable\n./drop Append_Only\n./drop/back ---\n./drop/large ---\n./drop/small ---\n./fixed Immutable\n./log Append_Only\n./shut Immutable\n"
	c.wantText(c.sh(listing, "a"), want)
	c.stopAll()

	c.image = c.path("new.img")
	c.sh(`scoutctl mkfs new.img --size 256M; scoutctl recover new.img --config scout.toml`)
	b := c.mount("b")
	c.newNode("heir", nodeOptions{agent: true}).start()
	c.wantText(c.sh(listing, "b"), want)
	b.expect("log", "one\ntwo\n")
	c.refused(c.run(shCommand(`rm -f b/drop/small`)), 1, "Operation not permitted")
}

func TestFlagsWaitForAnUpgrade(t *testing.T) {
	s := unpackFormat1(t)
	s.image = s.path("volume.img")
	a := s.mount("a")
	s.refused(s.run(shCommand(`lsattr a/tree/new; chattr +i a/tree/new`)), 1, "Operation not supported")
	if !strings.Contains(a.log(), "scoutctl upgrade") {
		t.Errorf("the log does not name the next step:\n%s", a.log())
	}
	s.stopAll()
	s.ctl("upgrade", s.image)
	s.mount("b")
	s.refused(s.run(shCommand(`chattr +i b/tree/new; rm -f b/tree/new`)), 1, "rm: cannot remove 'b/tree/new': Operation not permitted")
}
