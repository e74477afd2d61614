package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/zeebo/blake3"
	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
	"github.com/scout-archive/scout/internal/volume/format"
)

// TestNoHistoryLosesTheLastCopy mixes writers, releasing, upkeep, restarts and
// recoveries with faults of the repos. After each thing that Scout does, whatever
// could be read before still can. At the end a drill gives back the model.
//
// The seed fixes the steps and the faults. Scout's own choices, such as an object's
// pod, are not seeded, so a failure may need a few runs of its seed to come again.
// SCOUT_SEED picks the first seed, and SCOUT_HISTORIES how many follow.
func TestNoHistoryLosesTheLastCopy(t *testing.T) {
	t.Parallel()
	count := 200
	if os.Getenv("SCOUT_SOAK") == "1" {
		count = 10000
	}
	if n, err := strconv.Atoi(os.Getenv("SCOUT_HISTORIES")); err == nil {
		count = n
	}
	first, _ := strconv.Atoi(os.Getenv("SCOUT_SEED"))
	var met counters
	// A history spends much of its time waiting.
	var running errgroup.Group
	running.SetLimit(6)
	for seed := first; seed < first+count && !t.Failed(); seed++ {
		running.Go(func() error {
			t.Run(fmt.Sprint(seed), func(t *testing.T) { runHistory(t, uint64(seed), &met) })
			return nil
		})
	}
	_ = running.Wait()
	t.Log(met.counts)
	for _, rare := range []string{
		"release refused", "released by the agent", "written degraded", "repacked", "mended", "recovery refused", "partial recovery", "lost to a fault",
		"truncated offline", "step of indexing", "search of the trash by index", "action without the key",
	} {
		if met.counts[rare] == 0 && met.counts["histories"] >= 200 && !t.Failed() {
			t.Errorf("no history has met this: %s", rare)
		}
	}
}

// counters count the paths that histories have taken.
type counters struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *counters) add(what string, n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	t.counts[what] += n
}

// A history is one volume at a time, in memory, with a node that is also its agent.
// The agent answers requests, but takes each step of its own jobs only when told to.
type history struct {
	*site
	rng    *rand.Rand
	rig    *rig
	oracle *oracle
	met    *counters
	config string

	disk  *faulty.Disk
	agent *session
	leave func()

	files map[string]*historyFile
	// backups is what some disks held earlier, and isData the objects that are known to hold no metadata backup.
	backups map[string]map[string][]byte
	isData  map[repo.ID]bool
	// seen is the oracle's last view, and diary what has happened, for a failure to show.
	seen  view
	diary []string
}

type historyFile struct {
	ino  format.Ino
	data []byte
}

const (
	historySteps = 30
	// compareEvery is the steps between comparisons of the totals and indexes with a scan. An error in them stays until it is found.
	compareEvery = 10
)

func runHistory(t *testing.T, seed uint64, met *counters) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	defer cancel()
	rng := rand.New(rand.NewPCG(seed, 12))
	h := &history{
		site: &site{TB: t, ctx: impatient(ctx), log: slog.New(slog.DiscardHandler)}, rng: rng, rig: newRig(t, rng), met: met,
		files: map[string]*historyFile{}, backups: map[string]map[string][]byte{}, isData: map[repo.ID]bool{},
	}
	// The watermarks are low, so that a few small files pass them.
	h.config = h.rig.sections(false) + soon + fmt.Sprintf(`[trash]
keep = %q
[space]
release_at = "4%%"
release_to = "2%%"
[upkeep]
gc_every = "1ms"
repack_every = "1ms"
repack_below = "90%%"
scrub_every = "1ms"
rebuild_every = "1ms"
rate = 0
delete_rate = 0
`, []string{"0s", "0s", "7d"}[rng.IntN(3)])
	defer func() {
		if t.Failed() {
			t.Log(h.config, "\n", strings.Join(h.diary, "\n"))
		}
		h.leave()
	}()
	// Some histories begin on a volume without the archive's indexes, and build them as they go on.
	upgradeAt, without := -1, format.Features(0)
	if seed%4 == 3 {
		upgradeAt, without = historySteps/3, format.FeatureArchiveIndex
	}
	h.join(h.newDisk(without))
	h.configure(h.config)
	keys := planKeys(seed)
	h.changeKeys(keys, -1)
	h.oracle = newOracle(h)
	h.populate()
	recoverAt := rng.IntN(3 * historySteps)
	for step := range historySteps {
		if step == recoverAt {
			h.recoverThroughFaults()
		}
		if step == upgradeAt {
			h.upgrade()
		}
		h.changeKeys(keys, step)
		h.takeStep()
		h.indexSome()
		if step%compareEvery == compareEvery-1 {
			h.compareIndexes()
		}
	}
	h.drill()
	met.add("histories", 1)
}

func (h *history) note(format string, args ...any) {
	h.diary = append(h.diary, fmt.Sprintf(format, args...))
}

func (h *history) newDisk(without format.Features) *faulty.Disk {
	const metaBlocks, dataBlocks = 16 * mib / blockdev.BlockSize, 4 * mib / blockdev.BlockSize
	disk := faulty.NewDisk(mib/blockdev.BlockSize + metaBlocks + dataBlocks)
	_, err := volume.Format(disk.Attach(), volume.Layout{MetaBlocks: metaBlocks, Without: without})
	h.must(err)
	return disk
}

func (h *history) joinNode(disk *faulty.Disk, agent member.Agent) *member.Member {
	v, err := volume.OnDevice(disk.Attach())
	h.must(err)
	c, err := member.JoinVolume(h.ctx, v, election.NewLocal().Join(), member.Options{Log: h.log, Agent: agent, NoKill: true, CacheBytes: 4 * mib})
	h.must(err)
	return c
}

// join makes a volume the history's.
func (h *history) join(disk *faulty.Disk) {
	h.leave = func() {}
	agent := New(h.log)
	agent.tuning.poll, agent.tuning.open = time.Microsecond, h.rig.open
	c := h.joinNode(disk, agent)
	ctx, stop := context.WithCancel(h.ctx)
	started, ended := make(chan *session), make(chan error)
	go func() { ended <- agent.run(ctx, c, func(s *session) { started <- s }) }()
	h.disk, h.Member, h.agent = disk, c, <-started
	h.Session = batch(c)
	h.leave = sync.OnceFunc(func() {
		stop()
		h.must(errors.Join(<-ended, c.Close(h.ctx)))
	})
}

// leaveChecked also runs the checker.
func (h *history) leaveChecked() {
	h.leave()
	v, err := volume.OnDevice(h.disk.Attach())
	h.must(err)
	_, err = check.Run(h.ctx, v, check.Options{Report: func(p check.Problem) {
		if !p.Note {
			h.Error(p)
		}
	}})
	h.must(err)
}

func (h *history) upgrade() {
	h.note("upgrade")
	h.leaveChecked()
	v, err := volume.OnDevice(h.disk.Attach())
	h.must(err)
	_, err = v.Upgrade()
	h.must(err)
	h.join(h.disk)
}

// indexSome goes slowly enough for other steps to meet indexes that are partly built.
func (h *history) indexSome() {
	more, err := h.Catalog.BuildIndex(h.ctx, 2)
	h.must(err)
	if more {
		h.met.add("step of indexing", 1)
	}
}

// compareIndexes holds the totals and the indexes to a full scan.
func (h *history) compareIndexes() {
	h.must(h.Node.Commits.Sync(h.ctx))
	p, err := h.agent.policies.Current(h.ctx)
	h.must(err)
	for _, name := range p.RepoNames() {
		testcheck.Objects(h.ctx, h, h.Catalog, name)
	}
	h.met.add("search of the trash by index", testcheck.Trash(h.ctx, h, h.Catalog))
}

// populate adds what only the metadata backup can bring back, and in some histories leaves writers little room.
func (h *history) populate() {
	_, err := h.Make(h.ctx, h.mkdir(format.RootIno, "folder"), "link", fs.Spec{Mode: syscall.S_IFLNK, Target: "somewhere"})
	h.must(err)
	if h.rng.IntN(5) == 0 {
		room, err := h.Cluster.Capacity(h.ctx)
		h.must(err)
		ballast := h.create(format.RootIno, "ballast", nil)
		h.must(h.Tiering().SetPinned(h.ctx, ballast, true))
		h.must(h.Allocate(h.ctx, ballast, fs.Allocation{Length: room - 300*kib, KeepSize: true}))
		h.archive(ballast)
	}
	for range 5 {
		h.writeAny()
	}
	h.seen = h.oracle.look(true)
}

func (h *history) names() []string { return slices.Sorted(maps.Keys(h.files)) }

// anyFile returns nil if there is none.
func (h *history) anyFile() (string, *historyFile) {
	names := h.names()
	if len(names) == 0 {
		return "", nil
	}
	name := names[h.rng.IntN(len(names))]
	return name, h.files[name]
}

// An action is something that users or Scout do. It may fail for the faults, but must lose nothing.
type action struct {
	weight int
	name   string
	do     func(*history)
	// deletes is set if it may delete objects.
	deletes bool
}

var actions = []action{
	{5, "write", (*history).writeAny, false},
	{1, "overwrite", (*history).overwrite, false},
	{3, "truncate", (*history).truncateAny, false},
	{2, "unlink", (*history).unlinkAny, false},
	{3, "read", (*history).readAny, false},
	{1, "verify", (*history).verifyAll, false},
	{6, "archive", (*history).archiveDue, false},
	{4, "release by hand", (*history).releaseByHand, false},
	{4, "release by the agent", (*history).releaseByAgent, false},
	{2, "store the namespace", (*history).maintainBackup, true},
	{5, "upkeep", (*history).runUpkeep, true},
	{1, "restart", (*history).restart, false},
}

func (h *history) takeStep() {
	switch n := h.rng.IntN(12); {
	case n < 2:
		h.changeFaults()
		h.seen.files = h.oracle.look(false).files
	case n < 4:
		h.damage()
		h.dropLostFiles()
	default:
		total := 0
		for _, a := range actions {
			total += a.weight
		}
		n = h.rng.IntN(total)
		for _, a := range actions {
			if n >= 0 && n < a.weight {
				h.act(a)
			}
			n -= a.weight
		}
	}
}

// act holds an action to the rule. Now and then a fault comes or goes in the middle of it.
func (h *history) act(a action) {
	h.note("%s", a.name)
	steady := h.rng.IntN(4) > 0
	if !steady {
		change := h.planFaults()
		defer h.rig.after(1+h.rng.IntN(12), change)()
	}
	if a.deletes && h.seen.backup == (chainEnd{}) {
		h.seen = h.oracle.look(true)
	}
	checkKeyless := h.watchKeyless(steady)
	a.do(h)
	h.rig.after(0, nil)
	checkKeyless()
	before, after := h.seen, h.oracle.look(a.deletes)
	for name, is := range after.files {
		was, existed := before.files[name]
		if !existed {
			was = now
		}
		if is < was && (steady || is == gone) {
			h.Fatalf("%s was %v, and after %s it is %v", name, was, a.name, is)
		}
	}
	if a.deletes && after.backup.compare(before.backup) < 0 {
		h.Fatalf("the newest namespace was %v, and after %s it is %v", before.backup, a.name, after.backup)
	}
	if !a.deletes {
		after.backup = before.backup
	}
	h.seen = after
}

// mayFail lets an action fail in the ways that faults explain.
func (h *history) mayFail(err error) bool {
	h.Helper()
	if err != nil && !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EIO) {
		h.Fatal(err)
	}
	return err != nil
}

// writeAny makes a file, which may replace another.
func (h *history) writeAny() {
	size := 1 + h.rng.IntN([]int{2 * kib, 20 * kib, 20 * kib, 100 * kib}[h.rng.IntN(4)])
	name, data := fmt.Sprint("f", h.rng.IntN(10)), random(h.rng.Uint64(), size)
	ino := h.create(format.RootIno, "new", nil)
	if _, err := h.Write(h.ctx, ino, data, 0, fs.WriteOptions{}); h.mayFail(err) {
		h.unlink(format.RootIno, "new")
		return
	}
	h.must(h.Rename(h.ctx, inode.Place{Dir: format.RootIno, Name: "new"}, inode.Place{Dir: format.RootIno, Name: name}, fs.RenameReplace))
	h.files[name] = &historyFile{ino, data}
	delete(h.seen.files, name)
}

func (h *history) overwrite() {
	if _, f := h.anyFile(); f != nil {
		at, b := h.rng.IntN(len(f.data)), byte(h.rng.Uint32())
		if _, err := h.Write(h.ctx, f.ino, []byte{b}, uint64(at), fs.WriteOptions{}); !h.mayFail(err) {
			f.data[at] = b
		}
	}
}

// truncateAny prefers an offline file, for which no fault of the repos is an excuse.
func (h *history) truncateAny() {
	_, f := h.anyFile()
	for tries := 0; f != nil && tries < 4 && h.stat(f.ino).OfflineBytes == 0; tries++ {
		_, f = h.anyFile()
	}
	if f == nil {
		return
	}
	size, offline := 1+h.rng.IntN(len(f.data)*3/2), h.stat(f.ino).OfflineBytes > 0
	_, err := h.SetAttr(h.ctx, f.ino, fs.AttrChange{Size: new(uint64(size))})
	if offline {
		h.must(err)
		h.met.add("truncated offline", 1)
	}
	if !h.mayFail(err) {
		f.data = resized(f.data, size)
	}
}

func (h *history) unlinkAny() {
	if name, f := h.anyFile(); f != nil {
		h.unlink(format.RootIno, name)
		delete(h.files, name)
	}
}

// verifyAll may find damage, but never other bytes than a file has, and so has no copy to discard.
func (h *history) verifyAll() {
	names, request := h.names(), &agentpb.VerifyRequest{}
	for _, name := range names {
		request.Files = append(request.Files, &agentpb.FileToVerify{Ino: uint64(h.files[name].ino)})
	}
	h.must(h.agent.fixity.Verify(h.ctx, request, func(answer *agentpb.Examinations) error {
		for i, e := range answer.Files {
			sum, want := e.Sums["blake3"], fmt.Sprintf("%x", blake3.Sum256(h.files[names[i]].data))
			differs := slices.ContainsFunc(e.Problems, func(p *agentpb.Problem) bool { return strings.Contains(p.Text, "bytes differ") })
			if e.Failure != nil || differs || sum != want && (sum != "" || e.Passed()) {
				return fmt.Errorf("%s, whose sum is %s, verifies as %v", names[i], want, e)
			}
		}
		names = names[len(answer.Files):]
		return nil
	}))
}

// readAny may get an error, and never wrong bytes.
func (h *history) readAny() {
	if _, f := h.anyFile(); f != nil {
		h.mayFail(h.compare(f.ino, 0, f.data))
	}
}

func (h *history) archiveDue() {
	h.must(h.Node.Commits.Sync(h.ctx))
	for more := true; more; {
		var err error
		more, err = h.agent.worker.Follow()
		h.must(err)
	}
	_, err := h.agent.worker.work()
	h.must(err)
	for _, obj := range h.objects() {
		if len(obj.Bad) > 0 && obj.Checked.IsZero() && !obj.Lost {
			h.met.add("written degraded", 1)
			break
		}
	}
}

func (h *history) objects() []format.Object {
	h.must(h.Node.Commits.Sync(h.ctx))
	objects, err := h.Catalog.Objects.List(h.ctx, format.ObjectID{}, 1e6)
	h.must(err)
	return slices.DeleteFunc(objects, func(obj format.Object) bool { return len(obj.Placement) == 0 })
}

func (h *history) releaseByHand() {
	var files []format.Label
	for _, name := range h.names() {
		ino := h.files[name].ino
		if h.rng.IntN(4) > 0 {
			files = append(files, format.Label{Ino: ino, Version: h.stat(ino).DataVersion})
		}
	}
	h.must(Release(h.ctx, h.Member, files, false, func(_ int, refusal error) error {
		if _, is := errors.AsType[unconfirmedError](refusal); is {
			h.met.add("release refused", 1)
		}
		if errors.Is(refusal, copies.ErrNoCopy) {
			return nil
		}
		return refusal
	}))
}

func (h *history) releaseByAgent() {
	online := func() (count int) {
		for _, f := range h.files {
			count += int(min(h.stat(f.ino).OnlineBytes, 1))
		}
		return count
	}
	before := online()
	h.must(h.Node.Commits.Sync(h.ctx))
	h.must(h.agent.releaser.Release(h.ctx))
	h.met.add("released by the agent", before-online())
}

// maintainBackup has chains that are soon replaced, and that may take several objects.
func (h *history) maintainBackup() {
	p, err := h.agent.policies.Current(h.ctx)
	h.must(err)
	limits := backup.Limits{Page: []int{4, 100}[h.rng.IntN(2)], Bytes: 1, Overhead: 1000}
	for _, name := range p.RepoNames() {
		_ = backup.NewManager(h.Member).Writer(p, limits).Maintain(h.ctx, name) // the oracle judges what it has left
	}
}

// runUpkeep lets the scheduler run whatever is due, and now and then stops that half way.
func (h *history) runUpkeep() {
	ctx, stop := context.WithCancel(h.ctx)
	defer stop()
	if h.rng.IntN(6) == 0 {
		h.rig.after(1+h.rng.IntN(20), stop)
	}
	before := h.objects()
	var jobs sync.WaitGroup
	h.agent.scheduler.Spawn = jobs.Go
	for range 2 {
		err := h.agent.scheduler.BeginDue(ctx)
		if ctx.Err() == nil {
			h.must(err)
		}
		jobs.Wait()
	}
	h.countUpkeep(before)
}

func (h *history) countUpkeep(before []format.Object) {
	was := map[format.ObjectID]format.Object{}
	for _, obj := range before {
		was[obj.ID] = obj
	}
	damaged := slices.ContainsFunc(before, func(obj format.Object) bool { return obj.Lost })
	for _, obj := range h.objects() {
		switch old, known := was[obj.ID]; {
		case old.Degraded && !obj.Degraded:
			h.met.add("mended", 1)
		case !known && obj.Counted() && !damaged:
			h.met.add("repacked", 1)
		}
	}
}

func (h *history) restart() {
	h.leave()
	h.join(h.disk)
}
