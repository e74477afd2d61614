package agent

import (
	"fmt"
	"os"
	"slices"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// planFaults returns a change of the passing faults, which any goroutine may make.
func (h *history) planFaults() (change func()) {
	var names []string
	var a injectedFault
	switch n := h.rng.IntN(10); {
	case n < 3:
		h.note("  all is cured")
		return h.rig.clearFaults
	case n >= 8 && h.rig.encrypted:
		names, a = []string{keyFile}, []injectedFault{keyMissing, keyWrong}[n-8]
	case n < 6 && h.rig.store != nil:
		names, a = []string{bucketRepo}, []injectedFault{down, throttled, flaky}[h.rng.IntN(3)]
	default:
		names, a = h.someDisks(), []injectedFault{unmounted, unmounted, full, hung, ioErrors}[h.rng.IntN(5)]
	}
	h.note("  %v %s", names, a)
	return func() {
		for _, name := range names {
			h.rig.injectFault(name, a)
		}
	}
}

func (h *history) changeFaults() { h.planFaults()() }

// someDisks is most often one, and otherwise up to all those of a pod.
func (h *history) someDisks() (disks []string) {
	blocks, pod := h.rig.data+h.rig.parity, h.rng.IntN(h.rig.pods)
	count := []int{1, 1, h.rig.parity, h.rig.parity + 1, blocks}[h.rng.IntN(5)]
	for _, block := range h.rng.Perm(blocks)[:count] {
		disks = append(disks, fmt.Sprintf("p%db%d", pod, block))
	}
	return disks
}

// damage does something to the repos that does not pass.
func (h *history) damage() {
	switch n := h.rng.IntN(12); {
	case n < 5:
		h.rotAny()
	case n < 7:
		h.note("  the next object is garbled in memory")
		h.rig.mu.Lock()
		defer h.rig.mu.Unlock()
		h.rig.garble = true
	case n < 10:
		for _, disk := range h.someDisks() {
			h.rollBackOrSave(disk)
		}
	case n < 11 && h.rig.store != nil:
		keys := h.rig.keysOf("")
		h.note("  the bucket is rolled back")
		for _, key := range keys[max(0, len(keys)-1-h.rng.IntN(4)):] {
			_, err := h.rig.store.DeleteObject("scout", key)
			h.must(err)
		}
	default:
		h.replaceDisks()
	}
}

// rotAny damages an object. Rot that nothing shows comes only to one that has never
// been read back: after that, finding it is the work of a scrub, and not of a release.
func (h *history) rotAny() {
	objects := h.objects()
	if len(objects) == 0 {
		return
	}
	obj, at := objects[len(objects)-1-h.rng.IntN(min(len(objects), 6))], h.rng.IntN(1<<20)
	unread := obj.Checked.IsZero()
	if obj.Repo == diskRepo {
		disks := h.someDisks()
		h.note("  object %s rots on %v, silently: %v", obj.ID, disks, unread)
		for _, disk := range disks {
			h.rig.rot(disk, obj.ID, at, unread)
		}
	} else if unread {
		h.note("  object %s rots in the bucket", obj.ID)
		for _, key := range h.rig.keysOf(obj.ID.String()) {
			h.rig.rotKey(key, at)
		}
	}
}

func (h *history) rollBackOrSave(disk string) {
	if h.backups[disk] == nil {
		h.backups[disk] = h.rig.piecesOf(disk)
		return
	}
	h.note("  %s is rolled back", disk)
	h.rig.rollBack(disk, h.backups[disk])
	h.backups[disk] = nil
}

// replaceDisks empties some, marks and all, and has them adopted as an operator would.
func (h *history) replaceDisks() {
	disks := h.someDisks()
	h.note("  all is cured, and %v are replaced", disks)
	h.rig.clearFaults()
	for _, disk := range disks {
		h.must(os.RemoveAll(h.rig.path("disks", disk)))
		h.must(os.Mkdir(h.rig.path("disks", disk), 0o700))
	}
	h.dropLostFiles()
	h.act(action{name: "rebuild --replace all", do: func(h *history) {
		h.rig.after(0, nil) // an unmounted disk would be adopted too
		_, err := rpc.Last(h.viaAgent().Rebuild(h.ctx, &agentpb.UpkeepRequest{Repo: diskRepo, Replace: []string{agentpb.AllBlocks}}))
		h.must(err)
	}})
}

// dropLostFiles deletes the files that damage has destroyed, which is not Scout's doing.
func (h *history) dropLostFiles() {
	h.seen = h.oracle.look(false)
	for _, name := range h.names() {
		if h.seen.files[name] == gone {
			h.note("  %s is lost to that", name)
			h.met.add("lost to a fault", 1)
			h.unlink(format.RootIno, name)
			delete(h.files, name)
		}
	}
}

// settle cures all that passes, and has the rest mended and every change archived, but for some truncations.
func (h *history) settle() {
	h.note("all is cured and mended")
	h.rig.clearFaults()
	h.rig.mu.Lock()
	h.rig.garble = false
	h.rig.mu.Unlock()
	h.restart() // it would otherwise shun the disks that hung, for a minute
	// A file that was truncated while offline keeps its old copies until damage to the new has been mended.
	var inos, cut []format.Ino
	for _, f := range h.files {
		if h.stat(f.ino).Base != 0 {
			cut = append(cut, f.ino)
		} else {
			inos = append(inos, f.ino)
		}
	}
	h.archive(inos...)
	_, err := rpc.Last(h.viaAgent().Scrub(h.ctx, &agentpb.UpkeepRequest{Restart: true}))
	h.must(err)
	h.upkeep(agentpb.ReposClient.Rebuild)
	if h.rng.IntN(2) == 0 {
		h.archive(cut...)
	}
	h.must(h.agent.backUpMetadata(h.ctx, nil))
	// What it cannot do, such as delete what it has no record of, shows in the oracle or not at all.
	_, _ = h.collect(gcRequest)
	h.seen = h.oracle.look(true)
	if i := slices.IndexFunc(h.names(), func(name string) bool { return h.seen.files[name] != now }); i >= 0 {
		h.Fatalf("%s is %v with all faults gone", h.names()[i], h.seen.files[h.names()[i]])
	}
}
