package fs_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A sharedRun is three nodes that add to one directory, and write records in turn to one file.
type sharedRun struct {
	*recorder
	dir, ino format.Ino
	// base is the file beforehand, at a version that may have been copied.
	base    []byte
	version format.DataVersion
	// steps has each node's calls, in order.
	steps [3][]sharedStep
}

// A sharedStep makes a name, or writes data at an offset. Its file has two states until it is acknowledged.
type sharedStep struct {
	*file
	name   string
	data   []byte
	offset int
}

// prepare leaves old bytes in the free blocks, and beyond the end of the file in its last block.
func (s *sharedRun) prepare(t *testing.T, n *testvol.Node, rng *rand.Rand) {
	ctx := t.Context()
	s.dir, s.ino = makeDirectory(t, n, "d"), create(t, n, "f")
	for i := range 3 {
		writeAt(t, n, s.ino, bytes.Repeat([]byte{0xee}, 1<<20), i<<20)
	}
	must(t, n.Node.Commits.Sync(ctx))
	s.base = bytes.Repeat([]byte{0xee}, 3*block+1+rng.IntN(3*block))
	a, err := n.SetAttr(ctx, s.ino, fs.AttrChange{Size: new(uint64(len(s.base)))})
	must(t, errors.Join(err, n.Leave()))
	s.version = a.DataVersion
}

func (s *sharedRun) work(t *testing.T, who int, n *testvol.Node, size int, rng *rand.Rand) (err error) {
	for i := 0; i < 10 && err == nil; i++ {
		step := sharedStep{file: newFile(0, state{})}
		step.states = append(step.states, state{})
		if i%2 == 0 {
			step.data, step.offset = noise(rng, size), (i/2*len(s.steps)+who)*size
		} else {
			step.name = fmt.Sprint(who, "-", i)
		}
		s.mu.Lock()
		s.files, s.steps[who] = append(s.files, step.file), append(s.steps[who], step)
		s.mu.Unlock()
		if step.name == "" {
			_, err = n.Write(t.Context(), s.ino, step.data, uint64(step.offset), fs.WriteOptions{})
		} else {
			_, err = n.Make(t.Context(), s.dir, step.name, fs.Spec{Mode: []uint32{syscall.S_IFREG, syscall.S_IFDIR}[rng.IntN(2)]})
		}
		if err == nil && rng.IntN(4) == 0 {
			err = s.sync(t, who, n)
		}
	}
	return err
}

func (s *sharedRun) sync(t *testing.T, who int, n *testvol.Node) error {
	if err := n.Node.Commits.Sync(t.Context()); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, step := range s.steps[who] {
		step.acknowledged = 1
	}
	s.cut("an acknowledgement", 0)
	return nil
}

// verify wants the image to have the first steps of each node, each of them whole, and nothing else.
func (s *sharedRun) verify(t *testing.T, im image) {
	v := im.open((*faulty.Disk).Attach)
	testcheck.Volume(t, v)
	n, err := quietCluster(t, im.machine).TryJoinVolume(v)
	must(t, err)
	defer n.Crash()
	got, err := readFile(t, n, inode.Place{Dir: format.RootIno, Name: "f"})
	must(t, err)
	dir, err := n.Stat(t.Context(), s.dir)
	must(t, err)
	want := entry{data: slices.Clone(s.base)}
	for who, steps := range s.steps {
		lost := false
		for i, step := range steps {
			present := bytes.HasPrefix(got.data[min(step.offset, len(got.data)):], step.data)
			if step.name != "" {
				a, err := n.Lookup(t.Context(), s.dir, step.name)
				present = err == nil
				if present && dir.Mtime.Before(a.Btime) {
					t.Errorf("the directory is older than %s", step.name)
				}
			} else if present {
				want.write(step.data, step.offset)
			}
			states := im.files[step.file]
			if present && (lost || states == nil) || !present && len(states) == 1 {
				t.Errorf("step %d of node %d: present is %v, with %d states; an earlier step is lost: %v", i, who, present, len(states), lost)
			}
			lost = lost || !present
		}
	}
	if !bytes.Equal(got.data, want.data) {
		t.Errorf("the file's %d bytes are not the %d that its records make", len(got.data), len(want.data))
	}
	if got.version == s.version && !bytes.Equal(got.data, s.base) {
		t.Error("the file has new bytes under its old version")
	}
}

func TestPowerCutsWhileSharing(t *testing.T) {
	for name, split := range map[string]bool{"one device": false, "two devices": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for seed, cuts := uint64(0), 0; cuts < testvol.Scale(40); seed++ {
				s := &sharedRun{recorder: &recorder{machine: newMachine(t, split), rng: rand.New(rand.NewPCG(seed, 0))}}
				c := quietCluster(t, s.machine)
				first, err := c.TryJoinVolume(s.machine.open((*faulty.Disk).Attach))
				must(t, err)
				s.prepare(t, first, rand.New(rand.NewPCG(seed, 1)))
				nodes := make([]*testvol.Node, len(s.steps))
				for i := range nodes {
					nodes[i], err = c.TryJoinVolume(s.machine.open(s.attach))
					must(t, err)
					nodes[i].Node.Sharing.ShareAlways()
				}
				s.mu.Lock()
				s.images = nil // nothing was shared yet
				s.mu.Unlock()
				onEach(t, nodes, func(i int, n *testvol.Node) error {
					size := []int{2*block + 1234, 3 * block}[seed%2]
					return errors.Join(s.work(t, i, n, size, rand.New(rand.NewPCG(seed, uint64(2+i)))), s.sync(t, i, n))
				})
				if got := sharedChanges(nodes...); got != 30 {
					t.Fatalf("%d of 30 changes were shared", got)
				}
				s.mu.Lock()
				images := s.images
				s.mu.Unlock()
				c.Stop()
				for i, im := range images {
					s.verify(t, im)
					if t.Failed() {
						t.Fatalf("seed %d, cut %d of %d, at %s", seed, i, len(images), im.when)
					}
				}
				cuts += len(images)
			}
		})
	}
}
