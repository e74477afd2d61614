package tests

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

var nobody = &syscall.Credential{Uid: 65534, Gid: 65534}

func (c *cluster) wantText(got, want string) {
	c.t.Helper()
	if got != want {
		c.t.Fatalf("got\n%s\nwant\n%s", got, want)
	}
}

func TestACLsAreInheritedAndEnforcedOnAllNodes(t *testing.T) {
	c, _, _ := pair(t)
	allowed := func(script string) bool {
		cmd := shCommand(script)
		cmd.user = nobody
		return c.run(cmd).code == 0
	}
	c.sh(`mkdir -m 700 a/d; setfacl -m u:65534:rx -m d:u:65534:rw -m d:o::- a/d; umask 077; echo secret > b/d/f; mkdir b/d/sub`)
	c.wantText(c.sh(`getfacl -cnE a/d/f; getfacl -cnEd a/d/sub; stat -c %a a/d/f`),
		"user::rw-\nuser:65534:rw-\ngroup::---\nmask::rw-\nother::---\n\nuser::rwx\nuser:65534:rw-\ngroup::---\nmask::rw-\nother::---\n\n660\n")
	for _, step := range []struct {
		change      string
		read, write bool
	}{{"true", true, true}, {"chmod g-w a/d/f", true, false}, {"setfacl -m u:65534:w a/d/f", false, true}, {"setfacl -b a/d/f", false, false}} {
		c.sh(step.change)
		if read, write := allowed(`cat b/d/f`), allowed(`echo >> b/d/f`); read != step.read || write != step.write {
			t.Fatalf("after %q: may read %v, may write %v", step.change, read, write)
		}
	}
}

func TestWritingClearsPrivileges(t *testing.T) {
	c, a, b := pair(t)
	for _, change := range []string{`echo x >> a/f`, `truncate -s 1 a/f`, `: > a/f`, `fallocate -l 9000 a/f`} {
		c.sh(`echo data > a/f; chmod 6777 a/f; stat a/f b/f`)
		cmd := shCommand(change)
		cmd.user = nobody
		c.output(cmd)
		c.wantText(change+c.sh(`stat -c %a a/f b/f`), change+"777\n777\n")
	}
	capability := append([]byte{0, 0, 0, 2, 1}, make([]byte, 15)...)
	c.must(unix.Setxattr(a.path("f"), "security.capability", capability, 0))
	c.sh(`echo x >> b/f`)
	if _, err := unix.Getxattr(b.path("f"), "security.capability", nil); !errors.Is(err, unix.ENODATA) {
		t.Fatalf("file capabilities after a write: %v, want ENODATA", err)
	}
}

// A container's root has every capability, but only over the files whose ids it maps.
func TestCapabilitiesInAUserNamespaceEndAtItsIDs(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.sh(`cd a; touch mapped foreign; chown 65534:1234 mapped; chown 65534:5678 foreign; chmod 2755 mapped foreign`)
	cmd := c.prepare(shCommand(`setfacl -m u:0:r a/mapped a/foreign`))
	root := syscall.SysProcIDMap{HostID: int(nobody.Uid), Size: 1}
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWUSER, Credential: &syscall.Credential{NoSetGroups: true},
		UidMappings: []syscall.SysProcIDMap{root}, GidMappings: []syscall.SysProcIDMap{root, {ContainerID: 1, HostID: 1234, Size: 1}},
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	c.wantText(c.sh(`stat -c %a a/mapped a/foreign`), "2755\n755\n")
}

func TestLimitsOfNamesAndXattrs(t *testing.T) {
	c, a, b := pair(t)
	var every []byte
	for i := 1; i < 256; i++ {
		if i != '/' {
			every = append(every, byte(i))
		}
	}
	name := string(every) + "x"
	a.write(name, "odd")
	b.expect(name, "odd")
	if err := os.WriteFile(a.path(name+"x"), nil, 0o644); !errors.Is(err, unix.ENAMETOOLONG) {
		t.Fatalf("a name of 256 bytes: %v", err)
	}
	value, got := bytes.Repeat(every, 300)[:64<<10], make([]byte, 64<<10)
	c.must(unix.Setxattr(a.path(name), "user.big", value, 0))
	if n, err := unix.Getxattr(b.path(name), "user.big", got); err != nil || !bytes.Equal(got[:n], value) {
		t.Fatalf("an xattr of 64 KiB came back as %d bytes, %v", n, err)
	}
	if _, err := unix.Getxattr(b.path(name), "user.big", got[:10]); !errors.Is(err, unix.ERANGE) {
		t.Fatalf("a short buffer: %v", err)
	}
}

func TestHolesInAFileOfPetabytes(t *testing.T) {
	c, a, b := pair(t)
	const far, size = 3 << 50, 5 << 50
	f := a.open("sparse", os.O_RDWR|os.O_CREATE)
	fd, data := int(f.Fd()), bytes.Repeat([]byte{1}, 5*4096)
	_, err := f.WriteAt(data, far)
	c.must(errors.Join(err, f.Truncate(size),
		unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, far+4096, 4096),
		unix.Fallocate(fd, unix.FALLOC_FL_ZERO_RANGE, far+3*4096-10, 4096+10),
		unix.Fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, size, 1<<20)))
	clear(data[4096:8192])
	clear(data[3*4096-10 : 4*4096])

	other, got := b.open("sparse", os.O_RDONLY), make([]byte, len(data))
	if _, err := other.ReadAt(got, far); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("wrong bytes, or %v", err)
	}
	var edges []int64
	for at, whence := int64(0), unix.SEEK_DATA; ; whence = unix.SEEK_DATA + unix.SEEK_HOLE - whence {
		if at, err = unix.Seek(int(other.Fd()), at, whence); errors.Is(err, unix.ENXIO) {
			break
		}
		c.must(err)
		edges = append(edges, (at-far)/4096)
	}
	c.wantText(fmt.Sprint(edges), "[0 1 2 3 4 5]")
	c.wantText(c.sh(`stat -c '%s %b' b/sparse`), fmt.Sprintln(size, (4*4096+1<<20)/512))
}

// cp and tar skip what lseek calls a hole.
func TestAStoreThroughAMappingIsNoHole(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	const at, size = 1 << 20, 4 << 20
	f := c.mount("a").open("sparse", os.O_RDWR|os.O_CREATE)
	c.must(f.Truncate(size))
	mapped, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	c.must(err)
	defer func() { c.must(unix.Munmap(mapped)) }()
	for _, offset := range []int64{2 * at, at} {
		mapped[offset] = 1
		if data, err := unix.Seek(int(f.Fd()), 0, unix.SEEK_DATA); err != nil || data != offset {
			t.Fatalf("the first data is at %d, error %v; want %d", data, err, offset)
		}
	}
}

func TestADeletedWorkingDirectoryHasNoXattrs(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	c.mount("a")
	c.wantText(c.sh(`mkdir a/d; cd a/d; rmdir ../d; getfattr -d .`), "")
}

func TestWaysOfOpening(t *testing.T) {
	c, a, b := pair(t)
	c.sh(`head -c 3000000 /dev/urandom > source
		dd if=source of=a/direct bs=64k oflag=direct status=none; dd if=b/direct bs=1M iflag=direct status=none | cmp - source
		cp /bin/echo a/program; [ "$(b/program ran)" = ran ]
		cp /bin/true a/program; [ "$(b/program ran)" = "" ]
		mkfifo a/fifo; exec 3<> a/fifo; rm b/fifo; echo through >&3; [ "$(head -n 1 <&3)" = through ]`)

	from, to := b.open("direct", os.O_RDONLY), b.open("copy", os.O_WRONLY|os.O_CREATE)
	if n, err := unix.CopyFileRange(int(from.Fd()), new(int64(5)), int(to.Fd()), nil, 1<<30, 0); err != nil || n != 3000000-5 {
		t.Fatalf("copy_file_range: %d, %v", n, err)
	}
	c.sh(`cmp -i 5:0 source a/copy`)

	private, err := unix.Mmap(int(from.Fd()), 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE)
	c.must(err)
	clear(private)
	c.must(unix.Munmap(private))
	c.sh(`cmp source a/direct; cmp source b/direct`)

	unnamed := a.open(".", os.O_WRONLY|unix.O_TMPFILE)
	_, err = unnamed.WriteString("named later")
	c.must(errors.Join(err, unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", unnamed.Fd()), unix.AT_FDCWD, a.path("named"), unix.AT_SYMLINK_FOLLOW)))
	b.expect("named", "named later")
}

func TestSynchronousWritesSurviveAKill(t *testing.T) {
	_, a, b := pair(t)
	for name, flag := range map[string]int{"sync": unix.O_SYNC, "dsync": unix.O_DSYNC} {
		f := b.open(name, os.O_WRONLY|os.O_CREATE|flag)
		_, err := f.WriteString("durable")
		b.c.must(errors.Join(err, f.Close()))
		b.kill()
		a.expect(name, "durable")
		b.start()
	}
	from, to := b.open("sync", os.O_RDONLY), b.open("copy", os.O_WRONLY|os.O_CREATE|unix.O_SYNC)
	_, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, 100, 0)
	b.c.must(errors.Join(err, from.Close(), to.Close()))
	b.kill()
	a.expect("copy", "durable")
	b.start()
}

func TestAReadOnlyMountFollowsButRefuses(t *testing.T) {
	c := newCluster(t, clusterOptions{})
	a, b := c.mount("a"), c.mount("b", "-o", "ro")
	for _, text := range []string{"one", "two"} {
		a.write("f", text)
		b.expect("f", text)
	}
	for _, err := range []error{os.WriteFile(b.path("f"), nil, 0o644), os.Remove(b.path("f")), os.Mkdir(b.path("d"), 0o755)} {
		if !errors.Is(err, unix.EROFS) {
			t.Errorf("%v, want EROFS", err)
		}
	}
}

// TestProgramsAlternateBetweenNodes runs each step of real programs on the other node from the last.
func TestProgramsAlternateBetweenNodes(t *testing.T) {
	c, _, _ := pair(t)
	c.sh(`cp -a "$1/src/encoding/json" tree; chmod -R u+w tree; cd tree
		ln decode.go hard; ln -s decode.go soft; mkfifo fifo; truncate -s 10M sparse; chown 12:34 encode.go
		setfattr -n user.note -v kept fold.go; setfacl -m u:12:r tags.go; setfacl -m d:g:34:rx testdata 2>/dev/null || setfacl -m d:g:34:rx .`, goroot)
	for name, script := range map[string]string{
		"git": `git() { command git -c user.name=t -c user.email=t@example.org "$@"; }
			git init -q origin; cp tree/*.go origin; git -C origin add .; git -C origin commit -qm first
			git clone -q origin a/repo
			for n in b a b a; do echo "// $n" >> $n/repo/fold.go; git -C $n/repo commit -qam "on $n"; done
			git -C b/repo gc -q --prune=now; git -C a/repo fsck --strict
			[ -z "$(git -C b/repo status --porcelain)" ]; [ "$(git -C a/repo rev-list --count HEAD)" = 5 ]`,
		"rsync": `rsync -aHAX tree/ a/synced/; [ -z "$(rsync -aHAXcni tree/ b/synced/)" ]
			rsync -aHAX b/synced/ b/again/; [ -z "$(rsync -aHAXcni tree/ a/again/)" ]`,
		"tar": `tar() { command tar --xattrs --acls --format=posix "$@"; }
			tar -cSf a/tree.tar tree; mkdir b/out; tar -xpf b/tree.tar -C b/out; tar -df a/tree.tar -C a/out
			[ -z "$(rsync -aHAXcni tree/ a/out/tree/)" ]`,
		"sqlite3": `sqlite3 a/db 'create table t(node, n, pad)'
			writer() { (echo .timeout 60000; for i in $(seq 100); do echo "insert into t values('$1', $i, randomblob(900));"; done) | sqlite3 -bail $1/db; }
			writer a & first=$!; writer b; wait $first
			[ "$(sqlite3 a/db 'pragma integrity_check')" = ok ]
			[ "$(sqlite3 b/db 'select count(distinct node || n) from t')" = 200 ]`,
		"go": `mkdir a/module; cd a/module; printf 'module m\ngo 1.22\n' > go.mod; cd ../..
			build() { GOCACHE=$PWD/$1/cache GOFLAGS= CGO_ENABLED=0 go -C $1/module build -trimpath -o ../$2 .; }
			printf 'package main\nfunc main() { println("one") }\n' > b/module/main.go; build a one
			printf 'package main\nfunc main() { println("two") }\n' > a/module/main.go; build b two
			[ "$(b/one 2>&1) $(a/two 2>&1)" = "one two" ]`,
	} {
		if r := c.run(shCommand(script)); r.code != 0 {
			t.Errorf("%s: %s", name, strings.TrimSpace(r.stdout+r.stderr))
		}
	}
}
