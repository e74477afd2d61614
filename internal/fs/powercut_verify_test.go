package fs_test

import (
	"bytes"
	"cmp"
	"slices"
	"testing"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

type found struct {
	state
	version format.DataVersion
}

// verify checks and mounts an image, and returns its files as the start of a new history.
func verify(t *testing.T, im image) (survivors []*file) {
	v := im.open((*faulty.Disk).Attach)
	testcheck.Volume(t, v)
	if im.treeBlock != 0 {
		im.checkClaimed(t, v)
	}
	n, err := quietCluster(t, im.machine).TryJoinVolume(v)
	if err != nil {
		t.Errorf("mount: %v", err)
		return nil
	}
	defer n.Crash()
	present := map[format.Ino]found{}
	if err := readTree(t, n, format.RootIno, present); err != nil {
		t.Errorf("read: %v", err)
		return nil
	}
	for f, states := range im.files {
		got, exists := present[f.ino]
		delete(present, f.ino)
		if !explained(got.state, states) {
			t.Errorf("inode %d, with %d bytes at %v, is in none of the %d states since its last sync", f.ino, len(got.data), got.at, len(states))
		}
		if copied, ok := f.copies[got.version]; ok && !bytes.Equal(copied, got.data) {
			t.Errorf("inode %d has new bytes under version %d, which has been copied", f.ino, got.version)
		}
		if exists {
			survivors = append(survivors, newFile(f.ino, got.state))
		}
	}
	for ino := range present {
		t.Errorf("inode %d comes from nowhere", ino)
	}
	slices.SortFunc(survivors, func(a, b *file) int { return cmp.Compare(a.ino, b.ino) })
	return survivors
}

func readTree(t *testing.T, n *testvol.Node, dir format.Ino, into map[format.Ino]found) error {
	entries, err := n.ReadDir(t.Context(), dir, 0, 1000)
	for _, e := range entries {
		switch {
		case err != nil || e.Name == ballast:
		case e.Type == format.Directory:
			err = readTree(t, n, e.Ino, into)
		default:
			into[e.Ino], err = readFile(t, n, inode.Place{Dir: dir, Name: e.Name})
		}
	}
	return err
}

func readFile(t *testing.T, n *testvol.Node, at inode.Place) (found, error) {
	a, err := n.Lookup(t.Context(), at.Dir, at.Name)
	if err != nil {
		return found{}, err
	}
	data := make([]byte, a.Size)
	_, _, err = n.Read(t.Context(), a.Ino, data, 0, filedata.ReadOptions{})
	return found{state{at, data}, a.DataVersion}, err
}

// explained reports whether a file has the name and size of one of the states.
// Data changes in place, so each byte may be of that state or of a later one.
func explained(got state, states []state) bool {
	for i, s := range states {
		if s.at == got.at && (s.at.Name == "" || len(s.data) == len(got.data) && mixOf(got.data, states[i:])) {
			return true
		}
	}
	return false
}

func mixOf(data []byte, states []state) bool {
	if bytes.Equal(data, states[0].data) {
		return true
	}
	for i, b := range data {
		// What a later state has cut off may have been zeroed.
		if !slices.ContainsFunc(states, func(s state) bool { return i < len(s.data) && s.data[i] == b || i >= len(s.data) && b == 0 }) {
			return false
		}
	}
	return true
}
