package keyfile

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"

	"filippo.io/age"
	"github.com/moby/sys/mountinfo"

	"github.com/scout-archive/scout/internal/volume/format"
)

// The sample key is for tests alone.
const sampleKey, sampleID = "AGE-SECRET-KEY-1YSPJEHPG8HXCEAP8460MGE94952NE4WR40ACZGY6DL2MLG9NTNGSVTRS04", "f7dda6fc7f0dfe47"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestCreateWritesAPrivateFileOnce(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	id, err := Create(path)
	must(t, err)
	text, info, err := readRegular(path)
	must(t, err)
	identities, err := age.ParseIdentities(bytes.NewReader(text))
	if err != nil || len(identities) != 1 || info.Mode() != 0o600 || bytes.Contains(text, []byte("age1")) {
		t.Fatalf("the age program finds %d keys in a file of mode %v: %v", len(identities), info.Mode(), err)
	}
	must(t, os.Symlink(path+".absent", path+".link"))
	for _, taken := range []string{path, path + ".link"} {
		if _, err := Create(taken); !errors.Is(err, fs.ErrExist) {
			t.Errorf("%s: %v", taken, err)
		}
	}
	ring, err := NewReader(path).Ring(t.Context())
	if err != nil || len(ring) != 1 || ring.Newest().ID != id {
		t.Fatalf("got %v, %v; want %v", ring, err, id)
	}
	if shown := fmt.Sprintf("%v %+v %#v", ring, ring[0], ring); strings.Contains(shown, "AGE-") {
		t.Errorf("a key can be printed: %s", shown)
	}
}

func TestAddLosesNoKeyAndShowsNoHalf(t *testing.T) {
	dir := t.TempDir()
	path, link := filepath.Join(dir, "key"), filepath.Join(dir, "link")
	must(t, errors.Join(os.WriteFile(path, []byte(sampleKey), 0o640), os.Chmod(path, 0o640), os.Symlink(path, link)))
	reader, ids := NewReader(link), make([]format.KeyID, 6)
	var adding sync.WaitGroup
	for i := range ids {
		adding.Go(func() {
			var err error
			ids[i], err = Add(link)
			ring, readErr := reader.Ring(t.Context())
			if err != nil || readErr != nil || !ring.Has(ids[i]) {
				t.Errorf("after adding %v: %v, %v, %v", ids[i], ring, err, readErr)
			}
		})
	}
	adding.Wait()
	last, err := Add(path)
	must(t, err)
	ring, err := reader.Ring(t.Context())
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	entries, err := os.ReadDir(dir)
	must(t, err)
	if len(ring) != len(ids)+2 || ring[0].String() != sampleID || ring.Newest().ID != last || info.Mode() != 0o640 || len(entries) != 2 {
		t.Fatalf("the file has %v and mode %v, in a folder of %v", ring, info.Mode(), entries)
	}
}

func TestAFileThatIsNoKeyFileIsRefusedAndLeftAlone(t *testing.T) {
	dir := t.TempDir()
	must(t, syscall.Mkfifo(filepath.Join(dir, "pipe"), 0o600))
	must(t, os.Mkdir(filepath.Join(dir, "folder"), 0o700))
	texts := map[string]string{
		"empty": "# nothing\n", "secret": "root:hunter2\n", "cut": sampleKey + "\n" + sampleKey[:40], "long": strings.Repeat("#", maxSize) + "\n" + sampleKey,
	}
	for name, text := range texts {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	for name, want := range map[string]string{
		"absent": "no such file or directory", "pipe": "it is not a regular file", "folder": "it is not a regular file",
		"empty": "it holds no key", "long": "it is too long to be a key file",
		"secret": "line 1 is not a key from scoutctl repo keygen, or is damaged", "cut": "line 2 is not a key from scoutctl repo keygen, or is damaged",
	} {
		path := filepath.Join(dir, name)
		_, readErr := NewReader(path).Ring(t.Context())
		_, addErr := Add(path)
		if fmt.Sprint(readErr) != want || fmt.Sprint(addErr) != want {
			t.Errorf("%s: reading gives %v, and adding %v; want %s", name, readErr, addErr, want)
		}
		if text, _, _ := readRegular(path); name != "long" && string(text) != texts[name] {
			t.Errorf("%s has changed", name)
		}
	}
}

func TestAReadThatHangsHoldsUpNoCaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := NewReader("/absent")
		r.turn <- struct{}{}
		if _, err := r.Ring(t.Context()); fmt.Sprint(err) != "reading it takes more than 5s" {
			t.Fatal(err)
		}
	})
}

func TestAPlaceInAScoutMountIsRefused(t *testing.T) {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	volume := filepath.Join(dir, "volume")
	must(t, errors.Join(os.MkdirAll(volume+"/deep", 0o700), os.WriteFile(volume+"/key", nil, 0o600), os.Symlink(volume+"/deep", dir+"/into"),
		os.Symlink(volume+"/key", dir+"/file"), os.Symlink(dir, volume+"/out")))
	mounts := []*mountinfo.Info{{Mountpoint: "/", FSType: "ext4"}, {Mountpoint: volume, FSType: "fuseblk.scout"}}
	for name, refused := range map[string]bool{
		"key": false, "volume2/key": false, "volume/new": true, "volume/absent/new": true, "into/new": true, "into/../new": true, "file": true, "volume/out/new": true,
	} {
		if err := checkPlace(dir+"/"+name, mounts); (err != nil) != refused {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range []string{sampleKey, "\ufeff# a\r\n " + sampleKey + " \r\n", "#\r" + sampleKey + "\r" + sampleKey} {
		if ring, err := parse([]byte(text)); err != nil || ring.String() != sampleID {
			f.Fatalf("%q gave %v, %v", text, ring, err)
		}
		f.Add([]byte(text))
	}
	saysNothing := regexp.MustCompile(`^(line \d+ is not a key from scoutctl repo keygen, or is damaged|it holds no key|it is too long to be a key file)$`)
	f.Fuzz(func(t *testing.T, raw []byte) {
		ring, err := parse(raw)
		if (err == nil) == (len(ring) == 0) || err != nil && !saysNothing.MatchString(err.Error()) {
			t.Fatalf("%v, %v", ring, err)
		}
	})
}
