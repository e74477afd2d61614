package audit_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/upgrade"
	"github.com/scout-archive/scout/leader"
	"github.com/scout-archive/scout/lock"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func nothing() (string, error) { return "", nil }

func entriesOf(t *testing.T, n *testvol.Node) (all []audit.Entry) {
	t.Helper()
	must(t, n.Files.Audit.Read(t.Context(), func(e audit.Entry) error {
		all = append(all, e)
		return nil
	}, func(fault string) error { return errors.New(fault) }))
	return all
}

func brief(entries []audit.Entry) string {
	var lines []string
	for _, e := range entries {
		lines = append(lines, strings.TrimSpace(fmt.Sprintln(e.Act, e.Outcome, e.Of, e.Summary)))
	}
	return strings.Join(lines, "\n")
}

// A shiftedClock is a host's whose time of day is wrong.
type shiftedClock struct {
	start time.Time
	shift atomic.Int64
}

func (c *shiftedClock) Wall() time.Time          { return c.start.Add(time.Duration(c.shift.Load())) }
func (c *shiftedClock) Monotonic() time.Duration { return time.Since(c.start) }

func TestTheOrderIsThatOfTheActsWhateverTheClocksSay(t *testing.T) {
	t.Parallel()
	c, ctx := testvol.New(t, 16, 8), t.Context()
	a := c.Join()
	c.Clock = &shiftedClock{start: time.Now().AddDate(-10, 0, 0)}
	b := c.Join()

	must(t, a.Files.Config.Apply(ctx, []byte("[trash]\nkeep = '1d'")))
	failure := errors.New("no luck")
	err := b.Files.Audit.Do(ctx, audit.Act{Name: "outer", Summary: "-x"}, func() (string, error) {
		return "half", a.Files.Audit.Refuse(ctx, audit.Act{Name: "inner"}, failure)
	})
	got := entriesOf(t, a)
	want := "config apply done 0 1 key changed\nouter begun 0 -x\ninner refused 0 no luck\nouter failed 2 half; no luck"
	if !errors.Is(err, failure) || brief(got) != want || !slices.Equal(got[0].Details, []string{`trash.keep: (unset) -> "1d"`}) {
		t.Fatalf("%v, and the log has\n%s\n%q", err, brief(got), got[0].Details)
	}

	var acts sync.WaitGroup
	for _, n := range []*testvol.Node{a, b, a, b} {
		acts.Go(func() {
			for range 5 {
				if err := n.Files.Audit.Do(ctx, audit.Act{Name: "race"}, nothing); err != nil {
					t.Error(err)
				}
			}
		})
	}
	acts.Wait()
	if count := len(entriesOf(t, b)); count != 44 {
		t.Errorf("%d entries", count)
	}
	c.Stop()
	testcheck.Volume(t, c.Volume())
}

func TestALongListIsKeptWhole(t *testing.T) {
	t.Parallel()
	n := testvol.New(t, 16, 8).Join()
	var paths, got []string
	for i := range 600 {
		paths = append(paths, fmt.Sprint(strings.Repeat("\xff", 1000), i))
	}
	must(t, n.Files.Audit.Do(t.Context(), audit.Act{Name: "hold", Details: paths}, nothing))
	for _, e := range entriesOf(t, n) {
		got = append(got, e.Details...)
		if e.Number > 1 && e.Of != 1 {
			t.Errorf("entry %d is of %d", e.Number, e.Of)
		}
	}
	if !slices.Equal(got, paths) {
		t.Errorf("%d of %d paths", len(got), len(paths))
	}
}

// afterPowerCut returns a cluster on what a power cut has left, once its nodes have been declared off.
func afterPowerCut(t *testing.T, image *faulty.Disk) *testvol.Cluster {
	c := testvol.On(t, image)
	self, end := testvol.StartProcess(t)
	defer end()
	must(t, leader.Takeover(t.Context(), leader.Options{Volume: c.Volume(), Coordinator: c.Elections.Join(), Process: self, Log: slog.New(slog.DiscardHandler)}))
	return c
}

func TestNoPowerCutLeavesAnActWithoutItsEntry(t *testing.T) {
	t.Parallel()
	c, ctx := testvol.New(t, 16, 8), t.Context()
	var images []*faulty.Disk
	var cutting atomic.Bool
	var mu sync.Mutex // A commit's requests to the device may overlap.
	n := c.JoinWatched(func(next testvol.Op) error {
		mu.Lock()
		defer mu.Unlock()
		if cutting.Load() && next.Verb == testvol.Flush {
			images = append(images, c.Disk.Crash(uint64(len(images))))
		}
		return nil
	})
	cutting.Store(true)
	must(t, n.Files.Config.Apply(ctx, []byte("[trash]\nkeep = '1d'")))
	var atStart *faulty.Disk
	must(t, n.Files.Audit.Do(ctx, audit.Act{Name: "make"}, func() (string, error) {
		atStart = c.Disk.Crash(0)
		_, err := n.Make(ctx, format.RootIno, "f", fs.Spec{Mode: 0o644})
		return "", err
	}))
	cutting.Store(false)
	atEnd := c.Disk.Crash(0)
	n.Crash()

	for _, image := range append(images, atStart, atEnd) {
		c := afterPowerCut(t, image)
		n := c.Join()
		text, err := n.Files.Config.Text(ctx)
		must(t, err)
		_, missing := n.Lookup(ctx, format.RootIno, "f")
		log := brief(entriesOf(t, n))
		switch {
		case strings.Contains(log, "config apply") != (len(text) > 0), !strings.HasSuffix(log, "takeover done 0"),
			(missing == nil || image == atStart) && !strings.Contains(log, "make begun"),
			missing != nil && strings.Contains(log, "make done"),
			image == atEnd && !strings.Contains(log, "make done"):
			t.Errorf("the configuration is %q, looking the file up gives %v, and the log has\n%s", text, missing, log)
		}
		c.Stop()
		testcheck.Volume(t, c.Volume())
	}
}

func asUser(ctx context.Context, uid uint32) context.Context {
	return audit.WithActor(ctx, func() format.Actor { return format.Actor{UID: uid, Unprivileged: true} })
}

func TestUsersCannotFloodTheLog(t *testing.T) {
	t.Parallel()
	c, ctx := testvol.New(t, 16, 8), t.Context()
	clock := &shiftedClock{start: time.Now()}
	c.Clock = clock
	n := c.Join()
	act := audit.Act{Name: "restore", Summary: strings.Repeat("s", 1<<20), Details: slices.Repeat([]string{strings.Repeat("p", 1<<20)}, 100)}
	// flood returns the entries that it adds.
	flood := func(uid uint32) []audit.Entry {
		before, ran := len(entriesOf(t, n)), 0
		for range 20 {
			must(t, n.Files.Audit.Do(asUser(ctx, uid), act, func() (string, error) {
				ran++
				return "", nil
			}))
		}
		if ran != 20 {
			t.Fatalf("only %d acts ran", ran)
		}
		return entriesOf(t, n)[before:]
	}
	wantLimit := func(added []audit.Entry, text string) {
		t.Helper()
		last := added[len(added)-1]
		if len(added) > 33 || last.Act != audit.LimitAct || !strings.Contains(last.Summary, text) {
			t.Fatalf("%d entries end with %.200s", len(added), brief(added[len(added)-1:]))
		}
	}
	wantLimit(flood(7), "until midnight")
	if added := flood(7); len(added) > 0 {
		t.Fatalf("%d more entries on the same day", len(added))
	}
	clock.shift.Add(int64(24 * time.Hour))
	wantLimit(flood(7), "fill their share")
	if added := flood(8); len(added) > 0 {
		t.Fatalf("another user adds %d entries", len(added))
	}
	must(t, n.Files.Audit.Do(ctx, audit.Act{Name: "unhold"}, nothing))
	all := entriesOf(t, n)
	if last := all[len(all)-1]; last.Act != "unhold" {
		t.Errorf("an administrator's act is left out, after %s", last.Act)
	}
}

// fill adds large items until the metadata region refuses that kind of operation.
func fill(t *testing.T, n *testvol.Node, kind node.Kind) {
	random := rand.NewChaCha8([32]byte{byte(kind)})
	for i := 0; ; i++ {
		x := format.Xattr{Name: fmt.Sprint("user.", kind, i), Value: make([]byte, 60<<10)}
		_, _ = random.Read(x.Value)
		err := n.Inodes.Do(t.Context(), kind, func(o inode.Op) error {
			if err := o.Lock(inode.Key(format.RootIno), lock.Write); err != nil {
				return err
			}
			o.Put(o.Store.XattrKey(format.RootIno, x.Name), x.Encode())
			return nil
		})
		if errors.Is(err, syscall.ENOSPC) {
			return
		}
		must(t, err)
	}
}

func TestActsThatFreeAFullVolumeAreStillRecorded(t *testing.T) {
	t.Parallel()
	n, ctx := testvol.New(t, 8, 8).Join(), t.Context()
	fill(t, n, node.Adding)
	paths := slices.Repeat([]string{strings.Repeat("p", 1023)}, 100)
	must(t, n.Files.Audit.Do(ctx, audit.Act{Name: "unhold", Details: paths}, nothing))

	fill(t, n, node.Removing)
	err := n.Files.Audit.Do(ctx, audit.Act{Name: "hold"}, func() (string, error) { return "", errors.New("it ran") })
	if !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("an act that cannot be recorded gives %v", err)
	}
	must(t, n.Files.Audit.Do(ctx, audit.Act{Name: "grow", MakesRoom: true}, nothing))

	want := "unhold begun 0\nunhold continued 1 and 84 more, for which the volume had no room\nunhold done 1\ngrow begun 0\ngrow done 4"
	if got := brief(entriesOf(t, n)); got != want {
		t.Errorf("the log has\n%s", got)
	}
}

func TestTheLogBeginsWithTheUpgrade(t *testing.T) {
	t.Parallel()
	c, ctx := testvol.On(t, faulty.NewDisk(25<<8)), t.Context()
	_, err := volume.Format(c.Disk.Attach(), volume.Layout{MetaBlocks: 16 << 8, Without: format.AllFeatures})
	must(t, err)
	n, ran := c.Join(), false
	must(t, n.Files.Config.Apply(ctx, []byte("[trash]\nkeep = '1d'")))
	must(t, n.Files.Audit.Do(ctx, audit.Act{Name: "grow"}, func() (string, error) {
		ran = true
		return "", nil
	}))
	c.Stop()
	for range 2 {
		_, err = upgrade.Volume(ctx, c.Volume())
		must(t, err)
	}
	want := "upgrade begun 0\nupgrade done 1 turned on " + format.AllFeatures.String()
	if got := brief(entriesOf(t, c.Join())); !ran || got != want {
		t.Errorf("the act ran: %v; the log has\n%s", ran, got)
	}
}
