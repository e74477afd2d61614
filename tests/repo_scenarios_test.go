package tests

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Case 16.
func TestSparseToolsCopyTheBytesOfOfflineFiles(t *testing.T) {
	s := newRepoSite(t)
	s.begin(s.erasure("cold"))
	s.add("dense", 1<<20+7)
	s.add("tiny", 10)
	s.sh(`mkdir want; cp a/dense a/tiny want
		for dir in a want; do
			for at in 0 9 30; do dd if=want/dense of=$dir/sparse bs=1M count=1 seek=$at conv=notrunc status=none; done
			truncate -s 40M $dir/sparse
		done
		blocks=$(stat -c %b a/sparse)
		scoutctl archive -r a
		for copy in 'tar -C a -cS . | tar -C got -x' 'cp --sparse=always a/* got' 'cp --sparse=auto a/* got'; do
			scoutctl release -r a
			test "$(stat -c %b a/sparse)" = "$blocks"
			rm -rf got; mkdir got; eval "$copy"
			diff -r want got
			test "$(stat -c %b a/sparse)" = "$blocks"
			test "$(du -k got/sparse | cut -f1)" -lt 4096
		done`)
	s.require(s.statFile("a/sparse").OnlineBytes == 3<<20, s.statFile("a/sparse"))
	s.require(s.repoStatus("cold", 0).Bytes < 5<<20, "holes were stored")
}

// Case 17.
func TestACopyOfAFileThatChangedAllowsNoRelease(t *testing.T) {
	s := newRepoSite(t)
	b := s.newBucket()
	s.begin(b.section)
	for name, change := range map[string]string{
		"overwritten": `printf new | dd of="$1" bs=1 seek=5 conv=notrunc status=none`,
		"appended":    `echo more >> "$1"`,
		"truncated":   `truncate -s 5000 "$1"`,
		"disguised":   `touch -r "$1" when; printf new | dd of="$1" conv=notrunc status=none; touch -r when "$1"`,
	} {
		s.add(name, 200<<10)
		held, resume := b.hold(func(r *http.Request) bool { return r.Method == http.MethodPut && r.ContentLength > 200<<10 })
		archive := s.spawn("archive", ctlCommand("archive", "a/"+name))
		s.eventually("the old contents to be on their way", func() bool { return held.Load() > 0 })
		s.files[name] = s.sh(change+`; cat "$1"`, "a/"+name)
		resume()
		s.require(archive.wait() == 1 && strings.Contains(archive.log(), "changed"), archive.log())
		s.refused(s.tryCtl("release", "a/"+name), 1, "no archive copy")
	}
	s.ctl("archive", "-r", "a")
	s.verifyFromRepos()
}

// smallDisk mounts a file system of 2 MiB, and returns a function that makes it read-only or writable.
func (s *repoSite) smallDisk(folder string) (readOnly func(bool)) {
	s.must(os.MkdirAll(folder, 0o700))
	s.must(unix.Mount("small", folder, "tmpfs", 0, "size=2m"))
	return func(on bool) {
		flags := uintptr(unix.MS_REMOUNT)
		if on {
			flags |= unix.MS_RDONLY
		}
		s.eventually("no file to be open for writing", func() bool { return unix.Mount("", folder, "", flags, "") == nil })
	}
}

// Case 18, in a repo that writes no object without all its parity.
func TestAFullOrReadOnlyComponentStopsRelease(t *testing.T) {
	s := newRepoSite(t)
	readOnly := s.smallDisk(s.block("cold", 4))
	s.begin(s.erasure("cold") + "min_parity = 2\n")
	s.add("old", 100<<10)
	s.ctl("archive", "a/old")
	s.ctl("release", "a/old")
	s.add("fits", 1<<20)
	s.add("large", 10<<20)

	readOnly(true)
	s.refused(s.tryCtl("archive", "a/fits"), 1, "read-only file system")
	s.require(s.repoStatus("cold", 1).Components[4].State == "read_only", "the status")
	s.refused(s.tryCtl("release", "a/fits"), 1, "no archive copy")
	s.verify()
	readOnly(false)
	s.refused(s.tryCtl("archive", "a/large"), 1, "no space left")
	s.refused(s.tryCtl("release", "a/large"), 1, "no archive copy")
	s.ctl("archive", "a/fits") // the failed write has left nothing behind
	s.ctl("release", "a/fits")
	s.verify()
}

func TestNewObjectsGoRoundCapsThatAreFullOrReadOnly(t *testing.T) {
	s := newRepoSite(t)
	s.smallDisk(s.path("cold", "cap0", "1"))
	readOnly := s.smallDisk(s.path("cold", "cap1", "0"))
	s.begin(fmt.Sprintf("[repo.cold]\ntype = \"erasure\"\npath = %q\ndata = 1\nparity = 1\ncaps = 3\ncap_weights = [1000, 1000, 1]\npack_below = \"1M\"\n",
		s.path("cold", "cap{cap}", "{block}")))
	readOnly(true)
	for i := range 4 {
		s.add(fmt.Sprint("f", i), 3<<20)
	}
	s.ctl("archive", "-r", "a")
	s.verifyFromRepos()
}

// Case 19.
func TestAReaderOutlivesAnAgentThatDiesWhileStaging(t *testing.T) {
	s := newRepoSite(t)
	b := s.newBucket()
	s.begin(b.section)
	s.add("f", 12<<20)
	s.sh(`cp a/f want; scoutctl archive a/f; scoutctl release a/f`)
	held, resume := b.hold(func(r *http.Request) bool {
		var from int
		_, err := fmt.Sscanf(r.Header.Get("Range"), "bytes=%d-", &from)
		return err == nil && from > 0
	})
	readers := []*process{s.spawn("cmp", shCommand(`cmp a/f want`)), s.spawn("tail", shCommand(`cmp -i 10M a/f want`))}
	s.eventually("the file to be half staged", func() bool { return held.Load() > 0 && s.statFile("a/f").State == "partial" })
	s.agent.kill()
	resume()
	for _, reader := range readers {
		s.require(!reader.exitsWithin(200*time.Millisecond), "a reader did not wait: "+reader.log())
	}
	s.agent.start()
	for _, reader := range readers {
		s.require(reader.wait() == 0, reader.log())
	}
}
