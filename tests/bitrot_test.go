package tests

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// flipInImage changes one bit of the place in the image that holds some bytes.
func (c *cluster) flipInImage(find []byte) {
	c.t.Helper()
	image, err := os.ReadFile(c.image)
	c.must(err)
	at := bytes.Index(image, find)
	if at < 0 {
		c.t.Fatal("the image does not have the bytes")
	}
	f, err := os.OpenFile(c.image, os.O_WRONLY|os.O_SYNC, 0)
	c.must(err)
	_, err = f.WriteAt([]byte{image[at] ^ 1}, int64(at))
	c.must(errors.Join(err, f.Close()))
}

func TestAFlippedBitOnTheDeviceNeverReachesAProgram(t *testing.T) {
	t.Parallel()
	const page, bad = 4096, 20 * 4096
	c := newCluster(t, clusterOptions{size: "48M", onImage: true})
	a, b := c.mount("a"), c.mount("b")
	files := map[string][]byte{}
	for i, name := range []string{"copied", "only", "unread"} {
		files[name] = make([]byte, 50*page+7)
		_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(files[name])
		a.write(name, string(files[name]))
	}
	agent := c.startAgent()
	c.ctl("archive", a.path("copied"))
	agent.stop() // the mount reads the repo itself
	c.ctl("sync", a.dir)
	for _, data := range files {
		c.flipInImage(data[bad+100:][:32])
	}

	b.expect("copied", string(files["copied"]))
	f, err := os.OpenFile(b.path("only"), os.O_RDWR, 0)
	c.must(err)
	defer f.Close()
	for at := 0; at < 50*page; at += page {
		got := make([]byte, page)
		_, err := f.ReadAt(got, int64(at))
		if at == bad && !errors.Is(err, syscall.EIO) || at != bad && (err != nil || !bytes.Equal(got, files["only"][at:][:page])) {
			t.Fatalf("the page at %d is wrong; error %v", at, err)
		}
	}
	mapped, err := syscall.Mmap(int(f.Fd()), 0, 50*page, syscall.PROT_READ, syscall.MAP_SHARED)
	c.must(err)
	if err := unix.Madvise(mapped[bad:][:page], unix.MADV_POPULATE_READ); !errors.Is(err, syscall.EFAULT) {
		t.Errorf("a mapping of the bad page gives %v", err)
	}
	c.must(syscall.Munmap(mapped))
	c.refused(c.tryCtl("cp", b.path("only"), c.path("out")), 1, "damaged")

	r := c.tryCtl("scrub", a.dir)
	if r.code != 1 || !strings.Contains(r.stdout, "only: 4") || !strings.Contains(r.stdout, "unread: 4") || strings.Contains(r.stdout, "copied:") {
		t.Fatal(r)
	}
	damaged := func() bool { return strings.Contains(strings.Join(a.status().Problems, "\n"), "damaged in 2 files") }
	if !damaged() {
		t.Errorf("status has the problems %q", a.status().Problems)
	}
	c.ctl("sync", a.dir)
	c.wantOutput(`scoutctl find b --lost | sort; scoutctl stat --json b/only b/copied | grep -c data_lost`, "b/only\nb/unread\n1\n")
	c.must(os.WriteFile(c.path("source"), files["unread"], 0o644))
	c.sh(`ln a/unread a/again; touch -r a/again source; scoutctl cp source b/again; cmp source a/again`)

	_, err = f.WriteAt(files["only"][bad:][:page], bad)
	c.must(errors.Join(err, os.Remove(a.path("unread"))))
	a.expect("only", string(files["only"]))
	c.ctl("scrub", "--list", a.dir)
	if problems := strings.Join(a.status().Problems, "\n"); strings.Contains(problems, "damaged") {
		t.Errorf("status still has the problems %q", problems)
	}
}
