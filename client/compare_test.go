package client_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/client"
	"github.com/scout-archive/scout/internal/testkit/testvol"
)

// randomPath never leads above where it starts.
func randomPath(rng *rand.Rand) string {
	names := []string{"a", "b", "c", "d"}
	path := names[rng.IntN(len(names))]
	for rng.IntN(3) == 0 {
		path += []string{"/", "/", "/", "//", "/./"}[rng.IntN(5)] + names[rng.IntN(len(names))]
	}
	if rng.IntN(10) == 0 {
		path += "/"
	}
	return path
}

type openFile interface {
	io.ReadWriteSeeker
	io.Closer
	Truncate(int64) error
}

// use describes what a few calls on a file do.
func use(f openFile, err error, seed uint64) (string, error) {
	if err != nil {
		return "", err
	}
	defer f.Close()
	rng, out := rand.New(rand.NewPCG(seed, 0)), ""
	if _, err := f.Read(make([]byte, 1)); errors.Is(err, syscall.EISDIR) {
		return "directory", nil
	}
	for range 4 {
		switch p := random(byte(rng.Uint32()), 1+rng.IntN(6)); rng.IntN(5) {
		case 0, 1:
			n, err := f.Write(p)
			out += fmt.Sprintln("write", n, errno(err))
		case 2:
			n, err := f.Read(p)
			out += fmt.Sprintf("read %x %v\n", p[:n], errno(err))
		case 3:
			at, err := f.Seek(rng.Int64N(12)-4, rng.IntN(3))
			out += fmt.Sprintln("seek", at, errno(err))
		case 4:
			out += fmt.Sprintln("truncate", errno(f.Truncate(rng.Int64N(12)-1)))
		}
	}
	return out, nil
}

func errno(err error) error {
	if number, ok := errors.AsType[syscall.Errno](err); ok {
		return number
	}
	return err
}

func describe(info fs.FileInfo, err error) (string, error) {
	if err != nil {
		return "", err
	}
	if info.IsDir() {
		return info.Mode().String(), nil
	}
	return fmt.Sprint(info.Mode(), info.Size()), nil
}

func describeAttr(a client.Attr, err error) (string, error) {
	if err != nil {
		return "", err
	}
	if a.Mode.IsDir() {
		return a.Mode.String(), nil
	}
	return fmt.Sprint(a.Mode, a.Size), nil
}

type outcome struct {
	text string
	err  error
}

func both(text string, err error) outcome { return outcome{text, errno(err)} }

// step makes one random call on the volume, and the same in a local folder.
func (s *site) step(rng *rand.Rand, top, local string) (call string, got, want outcome) {
	p, q := randomPath(rng), randomPath(rng)
	ours, theirs, ours2, theirs2 := top+"/"+p, local+"/"+p, top+"/"+q, local+"/"+q
	switch rng.IntN(12) {
	case 0, 1:
		return "mkdir " + p, both("", s.Mkdir(s.ctx, ours, 0o777)), both("", os.Mkdir(theirs, 0o777))
	case 2:
		return "symlink " + q + " " + p, both("", s.Symlink(s.ctx, q, ours)), both("", os.Symlink(q, theirs))
	case 3:
		return "link " + p + " " + q, both("", s.Link(s.ctx, ours, ours2)), both("", os.Link(theirs, theirs2))
	case 4:
		// Where a call is wrong in two ways, either error will do.
		return "rename " + p + " " + q, outcome{text: fmt.Sprint(s.Rename(s.ctx, ours, ours2) == nil)}, outcome{text: fmt.Sprint(syscall.Rename(theirs, theirs2) == nil)}
	case 5, 6:
		return "remove " + p, both("", s.Remove(s.ctx, ours)), both("", os.Remove(theirs))
	case 7:
		return "stat " + p, both(describeAttr(s.Stat(s.ctx, ours))), both(describe(os.Stat(theirs)))
	case 8:
		return "lstat " + p, both(describeAttr(s.Lstat(s.ctx, ours))), both(describe(os.Lstat(theirs)))
	case 9:
		return "readlink " + p, both(s.ReadLink(s.ctx, ours)), both(os.Readlink(theirs))
	}
	flags := []int{
		os.O_RDONLY, os.O_WRONLY, os.O_RDWR | os.O_APPEND, os.O_RDWR | os.O_TRUNC, os.O_RDONLY | syscall.O_NOFOLLOW,
		os.O_RDWR | os.O_CREATE, os.O_RDONLY | os.O_CREATE, os.O_RDWR | os.O_CREATE | os.O_EXCL,
	}
	flag, seed := flags[rng.IntN(len(flags))], rng.Uint64()
	f, err := s.OpenFile(s.ctx, ours, flag, 0o666)
	g, localErr := os.OpenFile(theirs, flag, 0o666)
	if got, want = both(use(f, err, seed)), both(use(g, localErr, seed)); flag&os.O_CREATE != 0 && errors.Is(want.err, syscall.EISDIR) && got.err != nil {
		got.err = want.err // Linux refuses a final slash before it looks
	}
	return fmt.Sprintf("open %s %#x", p, flag), got, want
}

func TestCallsDoWhatPackageOSDoes(t *testing.T) {
	s := newSite(t)
	for seed := range testvol.Scale(30) {
		rng, top, local := rand.New(rand.NewPCG(uint64(seed), 1)), fmt.Sprint(seed), t.TempDir()
		s.must(s.Mkdir(s.ctx, top, 0o755))
		var calls []string
		for range 200 {
			call, got, want := s.step(rng, top, local)
			calls = append(calls, call)
			if got != want {
				t.Fatalf("seed %d: got %v, want %v, after\n%s", seed, got, want, strings.Join(calls, "\n"))
			}
		}
	}
}

func TestAFinalSlashFollowsASymlinkDespiteNoFollow(t *testing.T) {
	s := newSite(t)
	s.must(errors.Join(s.Mkdir(s.ctx, "dir", 0o755), s.Symlink(s.ctx, "dir", "link"), s.Symlink(s.ctx, "none", "dangling")))
	for path, want := range map[string]error{"link/": nil, "link": syscall.ELOOP, "dangling/": syscall.ENOENT} {
		f, err := s.OpenFile(s.ctx, path, os.O_RDONLY|syscall.O_NOFOLLOW, 0)
		if !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", path, err, want)
		}
		if err == nil {
			s.must(f.Close())
		}
	}
}
