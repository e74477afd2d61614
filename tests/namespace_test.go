package tests

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

var sixPermissions = []string{"rm", "wm", "rd", "wd", "ud", "td"}

// permitting is a namespace n that lacks a permission, or none, for each kind of use.
func permitting(notInteractive, notBatch string) string {
	but := func(word string) string {
		return strings.Join(slices.DeleteFunc(slices.Clone(sixPermissions), func(p string) bool { return p == word }), "', '")
	}
	return fmt.Sprintf("[namespace.n]\npath = 'n'\ninteractive = ['%s']\nbatch = ['%s']\n", but(notInteractive), but(notBatch))
}

// A deed is done to a file of its own, f in a directory of its own. It needs rm, and some more.
type deed struct {
	name, needs string
	mounted     func(f string) error
	joined      func(ctx context.Context, c *member.Member, dir, f format.Ino) error
}

func errorOf[T any](_ T, err error) error { return err }

func openAnd(f string, flags int, use func(*os.File) error) error {
	file, err := os.OpenFile(f, flags, 0o644)
	if err != nil {
		return err
	}
	return errors.Join(use(file), file.Close())
}

func writeOne(file *os.File) error { return errorOf(file.WriteAt([]byte("x"), 0)) }

var deeds = []deed{
	{"stat", "", func(f string) error { return errorOf(os.Stat(f)) }, func(ctx context.Context, c *member.Member, _, f format.Ino) error {
		return errorOf(batchSession(c).Stat(ctx, f))
	}},
	{"list", "", func(f string) error { return errorOf(os.ReadDir(filepath.Dir(f))) }, nil},
	{"chmod", "wm", func(f string) error { return os.Chmod(f, 0o600) }, func(ctx context.Context, c *member.Member, _, f format.Ino) error {
		return errorOf(batchSession(c).SetAttr(ctx, f, fs.AttrChange{Mode: new(uint32(0o600))}))
	}},
	{"setxattr", "wm", func(f string) error { return unix.Setxattr(f, "user.k", nil, 0) }, nil},
	{"mkdir", "wm", func(f string) error { return os.Mkdir(f+"2", 0o755) }, nil},
	{"link", "wm", func(f string) error { return os.Link(f, f+"2") }, nil},
	{"rename", "wm", func(f string) error { return os.Rename(f, f+"2") }, nil},
	{"read", "rd", func(f string) error { return errorOf(os.ReadFile(f)) }, func(ctx context.Context, c *member.Member, _, f format.Ino) error {
		_, _, err := batchSession(c).Read(ctx, f, make([]byte, 1), 0, filedata.ReadOptions{})
		return err
	}},
	{"write", "wd", func(f string) error { return openAnd(f, os.O_WRONLY, writeOne) }, func(ctx context.Context, c *member.Member, _, f format.Ino) error {
		return errorOf(batchSession(c).Write(ctx, f, []byte("x"), 0, fs.WriteOptions{}))
	}},
	{"create", "wm wd", func(f string) error { return os.WriteFile(f+"2", nil, 0o644) }, nil},
	{"extend", "wd", func(f string) error { return os.Truncate(f, 100) }, nil},
	{"unlink", "wm ud", syscall.Unlink, func(ctx context.Context, c *member.Member, dir, _ format.Ino) error {
		return batchSession(c).Unlink(ctx, dir, "f")
	}},
	{"replace", "wm ud", func(f string) error { return errors.Join(os.Symlink("x", f+"2"), os.Rename(f+"2", f)) }, nil},
	{"truncate", "td", func(f string) error { return os.Truncate(f, 1) }, func(ctx context.Context, c *member.Member, _, f format.Ino) error {
		return errorOf(batchSession(c).SetAttr(ctx, f, fs.AttrChange{Size: new(uint64)}))
	}},
	{"overwrite", "wd td", func(f string) error { return openAnd(f, os.O_WRONLY|os.O_TRUNC, writeOne) }, nil},
	{"punch", "wd td", func(f string) error {
		return openAnd(f, os.O_WRONLY, func(file *os.File) error {
			return unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 4096)
		})
	}, nil},
}

func (d deed) outcome(without string) error {
	if without == "rm" || strings.Contains(d.needs, without) {
		return syscall.EACCES
	}
	return nil
}

// prepareDeeds makes the files through a node, and so leaves them in its kernel's caches.
func (n *node) prepareDeeds(dir string) {
	for _, d := range deeds {
		n.c.must(os.MkdirAll(n.path("n", dir, d.name), 0o755))
		n.write("n/"+dir+"/"+d.name+"/f", "contents")
		n.expect("n/"+dir+"/"+d.name+"/f", "contents")
	}
}

func (n *node) tryDeeds(dir, without string) {
	n.c.t.Helper()
	for _, d := range deeds {
		n.c.wantErrno(fmt.Sprintf("%s on %s without %s", d.name, n.name, without), d.mounted(n.path("n", dir, d.name, "f")), d.outcome(without))
	}
}

func (c *cluster) tryJoinedDeeds(api *member.Member, dir, without string) {
	c.t.Helper()
	ino := func(path string) format.Ino {
		a, err := pathwalk.Resolve(c.t.Context(), api.Files.Maintenance(), "n/"+dir+"/"+path)
		c.must(err)
		return a.Ino
	}
	for _, d := range deeds {
		// A call by inode number looks up no name, so rm alone does not stop it.
		if d.joined != nil && (without != "rm" || d.needs == "") {
			c.wantErrno(d.name+" in batch without "+without, d.joined(c.t.Context(), api, ino(d.name), ino(d.name+"/f")), d.outcome(without))
		}
	}
}

func TestEachPermissionAcrossNodesAndACrash(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mount("b")
	t.Setenv("SCOUT_STATE_DIR", c.path("state"))
	api, err := member.Join(t.Context(), c.loop(c.image), member.Options{NoKill: true, Log: slog.New(slog.DiscardHandler)})
	c.must(err)
	defer func() { c.must(api.Close(t.Context())) }()

	for i, without := range sixPermissions {
		notBatch := sixPermissions[(i+1)%6]
		a.configure(permitting("", ""))
		a.prepareDeeds(without + "-a")
		a.prepareDeeds(without + "-batch")
		b.prepareDeeds(without + "-b")
		b.prepareDeeds(without + "-again")
		a.configure(permitting(without, notBatch))
		b.tryDeeds(without+"-b", without)
		a.tryDeeds(without+"-a", without)
		c.tryJoinedDeeds(api, without+"-batch", notBatch)
		c.sh(`ls -l a b`)
	}

	a.configure("[namespace.n]\npath = 'n'\ninteractive = []")
	c.ctl("sync", b.dir) // or the files that it has just made could die with it
	b.kill()
	b.start().tryDeeds("rm-again", "rm")
	for _, without := range sixPermissions[1:] {
		a.configure(permitting(without, ""))
		b.tryDeeds(without+"-again", without)
	}
}

func TestPermissionsReachOpenFilesButNotTheAgent(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mount("b")
	c.startAgent()
	c.sh(`mkdir a/n; echo contents > a/n/f; ln -s f a/n/l; readlink b/n/l`)
	reader, err := os.Open(b.path("n/f"))
	c.must(err)
	defer reader.Close()
	writer, err := os.OpenFile(a.path("n/f"), os.O_WRONLY, 0)
	c.must(err)
	defer writer.Close()
	c.must(errorOf(reader.ReadAt(make([]byte, 4), 0)))

	a.configure(c.repoConfig() + "[namespace.n]\npath = 'n'\ninteractive = []\nbatch = ['rm']")
	c.wantErrno("read", errorOf(reader.ReadAt(make([]byte, 4), 0)), syscall.EACCES)
	c.wantErrno("write", writeOne(writer), syscall.EACCES)
	c.wantErrno("readlink", errorOf(os.Readlink(b.path("n/l"))), syscall.EACCES)
	for _, step := range [][2]string{{"archive", "archived"}, {"release", "offline"}, {"stage", "archived"}} {
		c.ctl(step[0], "-r", "a/n")
		c.wantStates("a/n", step[1])
	}
	a.configure(c.repoConfig() + "[namespace.n]\npath = 'n'\ninteractive = []\nbatch = []")
	c.ctl("release", "-r", "a/n")
	a.configure(c.repoConfig())
	c.wantStates("a/n", "offline")
	b.expect("n/l", "contents\n")
}

func TestACachedNameDoesNotOutliveThePermissionToSeeIt(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mount("b")
	c.sh(`mkdir a/n; echo one > a/n/f; echo two > a/outside; touch bound; mount --bind b/outside bound`)
	defer c.sh(`umount bound`)
	a.configure(permitting("", ""))
	c.sh(`stat a/n/f b/n/f`)

	a.configure("[namespace.n]\npath = 'n'\ninteractive = []")
	for _, n := range []*node{a, b} {
		var st unix.Statx_t
		c.wantErrno("stat from the cache on "+n.name, unix.Statx(unix.AT_FDCWD, n.path("n/f"), unix.AT_STATX_DONT_SYNC, unix.STATX_SIZE, &st), syscall.EACCES)
		c.wantErrno("a path below the file on "+n.name, errorOf(os.Stat(n.path("n/f/x"))), syscall.EACCES)
	}
	// A name outside the namespace is unharmed. Had it been dropped, the table would call it deleted.
	c.sh(`cmp b/outside bound; [[ $(findmnt -no FSROOT bound) == */outside ]]`)
}
