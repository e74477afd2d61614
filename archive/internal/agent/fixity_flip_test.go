package agent

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// These are as in docs/format-objects.md, for a 2+1 repo and for a bucket.
const (
	slotSize   = 512 * kib
	cellSize   = slotSize - object.SumSize
	footerSize = 48
	// trailerSize is that of S3. The trailer of a piece is longer.
	trailerSize = 89
)

// A flipSite has an erasure repo and a bucket. A file goes to the one that its folder is named after, or to both.
type flipSite struct {
	*site
	rng *rand.Rand
	rig *rig
	// victim is the repo that gets the damage. Garble, if set, picks a byte of its next object, before that has the repo's checksums.
	victim  string
	garble  atomic.Pointer[func(object []byte) int]
	garbled atomic.Int64
}

// A flipKind is a kind of place. It has garble, or else rot, which damages an object that is
// stored, and returns the bytes of it that can then no longer be had.
type flipKind struct {
	name   string
	garble func(f *flipSite, stored []byte) int
	rot    func(f *flipSite, obj *format.Object) (lost []format.Run)
}

type garblingRepo struct {
	repo.Repo
	site *flipSite
}

func (r garblingRepo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	pick := r.site.garble.Load()
	if _, namespace := src.(*bytes.Reader); namespace || pick == nil {
		return r.Repo.Put(ctx, id, src)
	}
	stored, err := io.ReadAll(src)
	if err != nil {
		return nil, repo.Report{}, err
	}
	at := (*pick)(stored)
	r.site.flip(stored, at)
	r.site.garbled.Store(int64(at))
	return r.Repo.Put(ctx, id, bytes.NewBuffer(stored))
}

func newFlipSite(t *testing.T, seed uint64, victim string) *flipSite {
	f := &flipSite{site: newSite(t, 32), rng: rand.New(rand.NewPCG(seed, 16)), victim: victim}
	f.rig = &rig{TB: t, dir: f.dir, rng: rand.New(rand.NewPCG(seed, 0))}
	f.rig.serveBucket()
	open := f.tuning.open
	f.tuning.open = func(cfg config.Repo, self repo.Identity) (repo.Repo, error) {
		r, err := open(cfg, self)
		if err == nil && cfg.Name == victim {
			r = garblingRepo{r, f}
		}
		return r, err
	}
	text := f.repo(diskRepo) + fmt.Sprintf("[repo.%s]\ntype = \"s3\"\nendpoint = %q\nbucket = \"scout\"\nregion = \"here\"\ncredentials_file = %q\n",
		bucketRepo, f.rig.soundURL, f.rig.path("keys"))
	f.configure(text + never + fmt.Sprintf("match = \"alone*\"\ncopies = [%q]\n", victim) + never)
	f.startAgent()
	return f
}

func (f *flipSite) flip(p []byte, at int) { p[at] ^= 1 << f.rng.IntN(8) }

func (f *flipSite) between(from, to int) int { return from + f.rng.IntN(to-from) }

func (f *flipSite) tail(stored []byte) object.Tail {
	tail, err := object.ReadTail(bytes.NewReader(stored), int64(len(stored)))
	if err != nil {
		f.Error(err)
	}
	return tail
}

func (f *flipSite) anyFrame(stored []byte) object.Frame {
	var frames []object.Frame
	for _, e := range f.tail(stored).Table.Entries {
		frames = append(frames, object.Frames(&e.Part, format.Run{Length: e.Size})...)
	}
	return frames[f.rng.IntN(len(frames))]
}

// editPiece changes the file of one piece, or with a bucket, the whole object.
func (f *flipSite) editPiece(obj *format.Object, piece int, edit func(stored []byte)) {
	if f.victim == bucketRepo {
		listed, err := f.rig.store.ListBucket("scout", &gofakes3.Prefix{HasPrefix: true, Prefix: "objects/" + obj.ID.String()}, gofakes3.ListBucketPage{})
		f.must(err)
		got, err := f.rig.store.GetObject("scout", listed.Contents[0].Key, nil)
		f.must(err)
		stored, err := io.ReadAll(got.Contents)
		f.must(err)
		edit(stored)
		_, err = f.rig.store.PutObject("scout", got.Name, got.Metadata, bytes.NewReader(stored), int64(len(stored)), nil)
		f.must(err)
		return
	}
	firstBlock := int(obj.Placement[7])
	names, err := filepath.Glob(filepath.Join(f.dir, diskRepo, fmt.Sprint((firstBlock+piece)%3), obj.ID.String()+".*"))
	f.must(err)
	stored, err := os.ReadFile(names[0])
	f.must(err)
	edit(stored)
	f.must(os.WriteFile(names[0], stored, 0o600))
}

// rotCells flips a bit in the first cell of some pieces, between two offsets in its slot.
func rotCells(from, to int, pieces ...int) func(*flipSite, *format.Object) []format.Run {
	return func(f *flipSite, obj *format.Object) (lost []format.Run) {
		for _, piece := range pieces {
			f.editPiece(obj, piece, func(stored []byte) { f.flip(stored, f.between(from, to)) })
			if piece < 2 && (len(pieces) > 1 || f.victim == bucketRepo) {
				lost = append(lost, format.Run{Offset: uint64(piece) * cellSize, Length: cellSize})
			}
		}
		return lost
	}
}

var flipKinds = []flipKind{
	{name: "frame", garble: func(f *flipSite, stored []byte) int {
		frame := f.anyFrame(stored)
		return f.between(int(frame.At), int(frame.At+frame.Length))
	}},
	{name: "checksum of a frame", garble: func(f *flipSite, stored []byte) int {
		return int(f.anyFrame(stored).Next()) - 1 - f.rng.IntN(object.SumSize)
	}},
	{name: "table", garble: func(f *flipSite, stored []byte) int {
		return f.between(int(f.tail(stored).Start), len(stored)-footerSize)
	}},
	{name: "footer", garble: func(f *flipSite, stored []byte) int { return f.between(len(stored)-footerSize, len(stored)) }},
	{name: "cell", rot: rotCells(0, cellSize, 0)},
	{name: "checksum of a cell", rot: rotCells(cellSize, slotSize, 0)},
	{name: "trailer", rot: func(f *flipSite, obj *format.Object) []format.Run {
		f.editPiece(obj, f.rng.IntN(3), func(stored []byte) { f.flip(stored, f.between(len(stored)-trailerSize, len(stored))) })
		return nil
	}},
}

var erasureFlipKinds = []flipKind{
	{name: "parity", rot: rotCells(0, slotSize, 2)},
	{name: "a cell and its parity", rot: rotCells(0, slotSize, 1, 2)},
	{name: "two cells", rot: rotCells(0, slotSize, 0, 1)},
}

// quickFlips has each kind of place once. A soak tries them all in both repos, with and without another copy.
var quickFlips = map[string][]string{
	diskRepo:   {"twice frame", "alone table", "alone a cell and its parity", "alone trailer"},
	bucketRepo: {"alone footer", "twice cell"},
}

func TestAFlippedBitInARepoIsFoundInExactlyItsFiles(t *testing.T) {
	t.Parallel()
	seeds, soak := uint64(1), os.Getenv("SCOUT_SOAK") == "1"
	if soak {
		seeds = 4
	}
	for seed := range seeds {
		for victim, kinds := range map[string][]flipKind{diskRepo: slices.Concat(flipKinds, erasureFlipKinds), bucketRepo: flipKinds} {
			t.Run(fmt.Sprint(victim, seed), func(t *testing.T) {
				t.Parallel()
				f := newFlipSite(t, seed, victim)
				for _, copies := range []string{"twice", "alone"} {
					for _, kind := range kinds {
						if name := copies + " " + kind.name; soak || slices.Contains(quickFlips[victim], name) {
							f.try(name, kind)
						}
					}
				}
			})
		}
	}
}

// try damages a pack that is longer than a stripe. Files that are released have no bytes but those in the repos.
func (f *flipSite) try(name string, kind flipKind) {
	var inos []format.Ino
	contents, unit := map[format.Ino][]byte{}, 12*kib
	if kind.rot != nil {
		unit = 180 * kib
	}
	for i := range 7 {
		data := random(f.rng.Uint64(), min(i, 1)*f.between(unit, unit*5/4))
		inos = append(inos, f.create(format.RootIno, fmt.Sprint(name, i), data))
		contents[inos[i]] = data
	}
	lost := f.damage(kind, inos)
	whole := true
	for i, problems := range f.verify(inos...) {
		part, want := f.partIn(inos[i]), "WARNING "+f.victim
		if slices.ContainsFunc(lost, func(r format.Run) bool {
			return part.End > 0 && r.Offset < part.At+object.Size(&part) && part.At < r.End()
		}) {
			want = "DAMAGED " + f.victim
		}
		if problems != want || f.fixity(inos[i]).Verified.IsZero() != strings.HasPrefix(want, "DAMAGED") {
			f.Fatalf("%s: file %d has %q and %+v, want %q", name, i, problems, f.fixity(inos[i]), want)
		}
		whole = whole && !strings.HasPrefix(want, "DAMAGED")
	}
	if obj := f.objectIn(inos[1]); !obj.Degraded && !obj.Lost {
		f.Fatalf("%s: nothing is recorded against %+v", name, obj)
	}
	hasSource := whole || kind.garble != nil || strings.HasPrefix(name, "twice")
	f.upkeep(agentpb.ReposClient.Rebuild)
	for i, problems := range f.verify(inos...) {
		got, err := f.read(inos[i], 0, len(contents[inos[i]]))
		if err == nil && !bytes.Equal(got, contents[inos[i]]) || (err == nil) != (problems == "") || err != nil && hasSource {
			f.Fatalf("%s: after a rebuild, file %d has %q, and reads with %v", name, i, problems, err)
		}
	}
}

// damage archives some files, and returns what the victim then lacks of their pack.
func (f *flipSite) damage(kind flipKind, inos []format.Ino) (lost []format.Run) {
	if kind.garble != nil {
		f.garble.Store(new(func(stored []byte) int { return kind.garble(f, stored) }))
		defer f.garble.Store(nil)
		f.archive(inos...)
		return []format.Run{{Offset: uint64(f.garbled.Load()), Length: 1}}
	}
	f.archive(inos...)
	f.release(inos...)
	obj := f.objectIn(inos[1])
	return kind.rot(f, &obj)
}

func (f *flipSite) partIn(ino format.Ino) format.Part {
	parts := f.parts(ino)
	return parts[slices.IndexFunc(parts, func(p format.Part) bool { return p.Repo == f.victim })]
}

func (f *flipSite) objectIn(ino format.Ino) format.Object {
	obj, err := f.Catalog.Objects.Get(f.ctx, f.partIn(ino).Object)
	f.must(err)
	return obj
}
