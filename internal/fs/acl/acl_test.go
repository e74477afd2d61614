package acl

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// The kernel is the model: these tests need root, and a tmpfs of their own.

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func kernelDir(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

func kernelFile(t *testing.T) string {
	t.Helper()
	path := filepath.Join(kernelDir(t), "file")
	must(t, os.WriteFile(path, nil, 0o600))
	return path
}

// wantKernel checks a file's mode and stored ACL.
func wantKernel(t *testing.T, path string, mode uint32, a ACL) {
	t.Helper()
	var st unix.Stat_t
	must(t, unix.Stat(path, &st))
	value := make([]byte, 1024)
	n, err := unix.Getxattr(path, AccessName, value)
	if errors.Is(err, unix.ENODATA) {
		n, err = 0, nil
	}
	must(t, err)
	var want []byte
	if a != nil {
		want = a.Encode()
	}
	if st.Mode&0o7777 != mode || !bytes.Equal(value[:n], want) {
		t.Fatalf("the kernel has mode %o and ACL %x; we have %o and %x", st.Mode&0o7777, value[:n], mode, want)
	}
}

func randomID(r *rand.Rand) uint32 { return 1000 + r.Uint32N(4) }

func randomACL(r *rand.Rand) ACL {
	var a ACL
	add := func(tag entryTag, n int) {
		for range n {
			e := aclEntry{tag: tag, perm: r.Uint32N(8)}
			if tag.named() {
				e.id = randomID(r)
			}
			a = append(a, e)
		}
	}
	add(tagOwner, 1)
	add(tagUser, r.IntN(3))
	add(tagOwningGroup, 1)
	add(tagGroup, r.IntN(3))
	if len(a) > 2 || r.IntN(3) == 0 {
		add(tagMask, 1)
	}
	add(tagOther, 1)
	return a
}

func TestParseAcceptsWhatLinuxDoes(t *testing.T) {
	r, path := rand.New(rand.NewPCG(1, 1)), kernelFile(t)
	verdicts := map[bool]int{}
	for range 3000 {
		a := randomACL(r)
		i, j := r.IntN(len(a)), r.IntN(len(a))
		switch r.IntN(7) {
		case 0:
			a[i], a[j] = a[j], a[i]
		case 1:
			a = slices.Delete(a, min(i, j), max(i, j)+1)
		case 2:
			a = slices.Insert(a, i, a[j])
		case 3:
			a[i].tag = entryTag(r.IntN(70))
		case 4:
			a[i].perm = r.Uint32N(16)
		case 5:
			a[i].id = noID
		}
		value := a.Encode()
		if r.IntN(20) == 0 {
			value = value[:len(value)-1]
		}
		_, err := Parse(value)
		if kernel := unix.Setxattr(path, AccessName, value, 0); !errors.Is(err, kernel) {
			t.Fatalf("%x: got %v, the kernel %v", value, err, kernel)
		}
		verdicts[err == nil]++
	}
	if verdicts[true] < 500 || verdicts[false] < 500 {
		t.Fatalf("lopsided cases: %v", verdicts)
	}
}

func TestHeaderAlone(t *testing.T) {
	a, err := Parse([]byte{2, 0, 0, 0})
	if err != nil || len(a) != 0 {
		t.Fatalf("got %v, %v; want an empty ACL", a, err)
	}
	if access, mode := a.Inherit(0o640); access != nil || mode != 0o640 {
		t.Errorf("inherited %v and mode %o from it", access, mode)
	}
	for _, bad := range [][]byte{nil, {2, 0, 0}, {1, 0, 0, 0}} {
		if _, err := Parse(bad); !errors.Is(err, unix.EINVAL) {
			t.Errorf("%x: got %v, want EINVAL", bad, err)
		}
	}
}

func TestModeAndChmodMatchLinux(t *testing.T) {
	r, path := rand.New(rand.NewPCG(2, 2)), kernelFile(t)
	for range 500 {
		a := randomACL(r)
		must(t, unix.Setxattr(path, AccessName, a.Encode(), 0))
		perm, equivalent := a.Mode()
		if equivalent {
			a = nil
		}
		mode := r.Uint32N(0o1000)
		changed := a.Chmod(mode)
		wantKernel(t, path, perm, a)
		must(t, unix.Chmod(path, mode))
		wantKernel(t, path, mode, changed)
	}
}

func TestInheritMatchesLinux(t *testing.T) {
	r, dir := rand.New(rand.NewPCG(3, 3)), kernelDir(t)
	path := filepath.Join(dir, "file")
	for range 500 {
		a, mode := randomACL(r), r.Uint32N(0o10000)
		access, newMode := a.Inherit(mode)
		must(t, unix.Setxattr(dir, DefaultName, a.Encode(), 0))
		must(t, unix.Mknod(path, unix.S_IFREG|mode, 0))
		wantKernel(t, path, newMode, access)
		must(t, os.Remove(path))
	}
}

// kernelAllows asks on a thread that takes on the user's identity, and then ends.
func kernelAllows(t *testing.T, fd int, uid uint32, groups []int, want uint32) bool {
	t.Helper()
	answer := make(chan error)
	go func() {
		runtime.LockOSThread()
		if err := errors.Join(unix.Setgroups(groups), unix.Setfsgid(9999), unix.Setfsuid(int(uid))); err != nil {
			answer <- err
			return
		}
		answer <- unix.Faccessat2(fd, "", want, unix.AT_EACCESS|unix.AT_EMPTY_PATH)
	}()
	err := <-answer
	if !errors.Is(err, unix.EACCES) {
		must(t, err)
	}
	return err == nil
}

func TestAllowsMatchesLinux(t *testing.T) {
	r, path := rand.New(rand.NewPCG(4, 4)), kernelFile(t)
	const owner, group = 1000, 1001
	must(t, os.Chown(path, owner, group))
	f, err := os.Open(path)
	must(t, err)
	defer f.Close()
	for range 1500 {
		a, uid, want := randomACL(r), randomID(r), r.Uint32N(8)
		groups := []int{int(randomID(r)), int(randomID(r))}[:r.IntN(3)]
		must(t, unix.Setxattr(path, AccessName, a.Encode(), 0))
		got := a.Allows(uid, func(gid uint32) bool { return slices.Contains(groups, int(gid)) }, owner, group, want)
		if got != kernelAllows(t, int(f.Fd()), uid, groups, want) {
			t.Fatalf("%v, uid %d in %v wants %o: got %v, the kernel the opposite", a, uid, groups, want, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(randomACL(rand.New(rand.NewPCG(5, 5))).Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		a, err := Parse(b)
		if err != nil {
			return
		}
		if again, err := Parse(a.Encode()); err != nil || !slices.Equal(a, again) {
			t.Fatalf("%v came back as %v, %v", a, again, err)
		}
	})
}
