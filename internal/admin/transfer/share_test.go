package transfer

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/node/jobboard"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
	"github.com/scout-archive/scout/internal/testkit/testvol"
)

// A seat reaches a board as a scoutd would.
type seat struct {
	board            *jobboard.Board
	worker, sequence uint64
	// joining, until it is nil, holds up the first join until all have joined.
	joining *sync.WaitGroup
}

var lastWorker atomic.Uint64

func (s *seat) Exchange(r *boardpb.Report) (*boardpb.Reply, error) {
	if r.GetJoin() != nil {
		s.worker, s.sequence = lastWorker.Add(1), 0
	}
	reply := s.board.Exchange(&boardpb.Call{Worker: s.worker, Sequence: s.sequence, Report: r})
	s.sequence++
	if all := s.joining; all != nil {
		s.joining = nil
		all.Done()
		all.Wait()
		again, err := s.Exchange(&boardpb.Report{Room: r.GetRoom()}) // which tells it of the others
		again.Mail = append(reply.GetMail(), again.GetMail()...)
		return again, err
	}
	return reply, nil
}

// A countedTree counts the entries that it describes.
type countedTree struct {
	tree.Tree
	described *atomic.Int64
}

func (c countedTree) List(dir, prefix string, each func([]tree.Entry)) error {
	return c.Tree.List(dir, prefix, func(page []tree.Entry) {
		c.described.Add(int64(len(page)))
		each(page)
	})
}

func (c countedTree) Stat(paths []string) ([]tree.Entry, error) {
	page, err := c.Tree.Stat(paths)
	c.described.Add(int64(len(page)))
	return page, err
}

// A member is one worker of a test's job.
type member struct {
	wrapA, wrapB func(tree.Tree) tree.Tree

	counts    *Counts
	described atomic.Int64
	err       error
}

// share runs a job, whose workers all join before any of them starts.
func (p *pair) share(members ...*member) {
	var board jobboard.Board
	var joining, running sync.WaitGroup
	var runs []func()
	joining.Add(len(members))
	for _, m := range members {
		o := p.copyOptions()
		o.Job, m.counts = &SharedJob{Board: &seat{board: &board, joining: &joining}}, o.Counts
		a, b := p.side(p.src, m.wrapA), p.side(p.dst, m.wrapB)
		a.Tree = countedTree{a.Tree, &m.described}
		runs = append(runs, func() { m.err = Copy(p.t.Context(), a, b, o) })
	}
	for _, run := range runs {
		running.Go(run)
	}
	running.Wait()
}

func TestWorkersShareTheWalkAndALargeFile(t *testing.T) {
	p := newPair(t)
	const entries = 3*tree.PageEntries + 12*21
	p.sh(`cd $S; mkdir wide {1..12}; touch wide/{1..767} {1..12}/{1..20}`)
	for _, want := range []uint64{entries - 13, 0} { // the second run only walks
		members := []*member{{}, {}, {}}
		p.share(members...)
		p.wantCopied()
		var files uint64
		var described int64
		for _, m := range members {
			must(t, m.err)
			files, described = files+m.counts.Files.Load(), described+m.described.Load()
			if n := m.described.Load(); n == 0 || n >= entries {
				t.Errorf("a worker described %d entries of %d", n, entries)
			}
		}
		if files != want || described > entries+3*14 {
			t.Fatalf("they copied %d files, and described %d entries of %d", files, described, entries)
		}
	}

	p = newPair(t)
	p.write("large", randomBytes(1, 6<<20+1))
	x, y := new(member), new(member)
	p.share(x, y)
	p.wantCopied()
	if a, b := x.counts.Bytes.Load(), y.counts.Bytes.Load(); x.err != nil || y.err != nil || a == 0 || b == 0 || a+b != 6<<20+1 {
		t.Fatalf("they wrote %d and %d bytes: %v, %v", a, b, x.err, y.err)
	}
}

// An unjoinable tree cannot write into another's partial file.
type unjoinable struct{ tree.Tree }

func (unjoinable) Join(*tree.Entry, [tree.SourceHashSize]byte, int) (tree.Partial, error) {
	return tree.Partial{}, syscall.EIO
}

func TestAChunkThatAnotherCannotWriteComesBack(t *testing.T) {
	p := newPair(t)
	p.write("large", randomBytes(1, 3<<20))
	wrap := func(inner tree.Tree) tree.Tree { return unjoinable{inner} }
	x, y := &member{wrapB: wrap}, &member{wrapB: wrap}
	p.share(x, y)
	must(t, errors.Join(x.err, y.err))
	p.wantCopied()
}

func TestOneWorkersFailureFailsAllAndKeepsAllFromDeleting(t *testing.T) {
	p := newPair(t)
	p.sh(`mkdir {$S,$D}/{1..4}; touch $D/{1..4}/extra`)
	p.vary = deleting()
	wrap := func(inner tree.Tree) tree.Tree { return unlistable{inner, "3"} }
	x, y := &member{wrapA: wrap}, &member{wrapA: wrap}
	p.share(x, y)
	p.wantNames("1 1/extra 2 2/extra 3 3/extra 4 4/extra")
	if x.err != nil || y.err != nil || x.counts.Failed.Load() != 1 || y.counts.Failed.Load() != 1 {
		t.Fatal(x.err, y.err, p.failures)
	}
}

// Each history changes both sides at random, and then runs a job with --delete of which one worker dies.
func TestAJobEndsWholeWhicheverWorkerDies(t *testing.T) {
	deaths := 0
	for seed := range uint64(testvol.Scale(1)) {
		p, random := newPair(t), rand.New(rand.NewPCG(seed, 1))
		p.vary = deleting()
		for step := range 3 {
			script := "set +e\n"
			for i := range 40 {
				name := func() string { return fmt.Sprintf("%d/%d", random.IntN(4), random.IntN(5)) }
				x, y := name(), name()
				size := []int{0, 7, 7, 2<<20 + 1}[random.IntN(4)]
				create := fmt.Sprintf("rm -rf %s; yes %d-%d | head -c %d > %[1]s; touch -d @%[2]d%02[3]d %[1]s", x, step, i, size)
				script += fmt.Sprintf("cd %s; mkdir -p {0..3}; %s\n", []string{"$S", "$S", "$D"}[random.IntN(3)], []string{
					create, create, create, "ln -fT " + x + " " + y, "ln -fT " + x + " " + y, "rm -rf " + x,
					"rm -f " + x + "; mkdir -p " + x + "/sub", "chmod 700 " + x, "cp -p " + x + " t && mv -T t " + x + "; rm -f t",
				}[random.IntN(9)])
			}
			p.sh(script + "true")
			var calls atomic.Int64
			budget := random.Int64N(8)
			doomed := &member{wrapB: func(inner tree.Tree) tree.Tree {
				return hookedTree{inner, func(...string) error {
					if calls.Add(1) > budget {
						return tree.ErrGone
					}
					return nil
				}}
			}}
			x, y := new(member), new(member)
			p.share(doomed, x, y)
			must(t, errors.Join(x.err, y.err))
			p.wantCopied()
			if doomed.err != nil {
				deaths++
			}
			if n := p.mustCopy(); n.Files.Load()+n.Deleted.Load() != 0 {
				t.Fatalf("seed %d, step %d: another run made %d and deleted %d", seed, step, n.Files.Load(), n.Deleted.Load())
			}
		}
	}
	if deaths == 0 {
		t.Fatal("no worker died")
	}
}

func FuzzParseTask(f *testing.F) {
	for _, path := range []string{"top/a", "top/../b", "topmost"} {
		body, err := proto.Marshal(&boardpb.Task{Kind: boardpb.Task_FILES, Paths: []string{path}})
		must(f, err)
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		task, _ := parseTask(body, "top")
		for _, path := range task.GetPaths() {
			if !strings.HasPrefix(filepath.Clean(path)+"/", "top/") {
				t.Fatalf("%q leaves the source", path)
			}
		}
	})
}
