package agent

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/recovery"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

const allSums = "[fixity]\nsums = [\"sha256\", \"md5\"]\n"

var smallChunks = []string{`chunk_size = "128K"`, `pack_below = "32K"`}

func referenceSums(p []byte) map[string]string {
	return map[string]string{
		"blake3": fmt.Sprintf("%x", blake3.Sum256(p)), "sha256": fmt.Sprintf("%x", sha256.Sum256(p)), "md5": fmt.Sprintf("%x", md5.Sum(p)),
	}
}

func (s *site) fixity(ino format.Ino) format.Fixity {
	s.Helper()
	f, err := s.Catalog.Copies.Fixity(s.ctx, format.Label{Ino: ino, Version: s.stat(ino).DataVersion})
	s.must(err)
	return f
}

// expectSums requires so many copies of each file, all of which have all the sums of its contents.
func (s *site) expectSums(files map[format.Ino][]byte, count int) {
	s.Helper()
	for ino, data := range files {
		c, err := s.Catalog.Copies.Contents(s.ctx, ino)
		s.must(err)
		if len(c.Copies) != count {
			s.Fatalf("inode %d has %d copies, want %d", ino, len(c.Copies), count)
		}
		for _, whole := range c.Copies {
			if last := whole.Parts[len(whole.Parts)-1]; !maps.Equal(last.Sums.ByName(), referenceSums(data)) {
				s.Fatalf("inode %d of %d bytes has %v in %s, want %v", ino, len(data), last.Sums.ByName(), last.Repo, referenceSums(data))
			}
		}
	}
}

func (s *site) verifyFiles(request *agentpb.VerifyRequest) (results []*agentpb.Examination) {
	s.Helper()
	s.must(rpc.Each(s.ctx, Fixity(s.Member).Verify, request, func(e *agentpb.Examinations) error {
		results = append(results, e.Files...)
		return nil
	}))
	return results
}

// verify returns the problems of each file, as "KIND place", with commas between.
func (s *site) verify(inos ...format.Ino) (problems []string) {
	s.Helper()
	request := &agentpb.VerifyRequest{}
	for _, ino := range inos {
		request.Files = append(request.Files, &agentpb.FileToVerify{Ino: uint64(ino)})
	}
	for _, e := range s.verifyFiles(request) {
		s.must(e.Failure.Err())
		var each []string
		for _, p := range e.Problems {
			s.Log(p)
			each = append(each, fmt.Sprint(p.Kind, " ", p.Place))
		}
		problems = append(problems, strings.Join(each, ", "))
	}
	return problems
}

func (s *site) expectProblems(ino format.Ino, want string) {
	s.Helper()
	if got := s.verify(ino)[0]; got != want {
		s.Fatalf("inode %d has the problems %q, want %q", ino, got, want)
	}
}

func (s *site) takeSum(ino format.Ino, algorithm string) (string, error) {
	s.Helper()
	last, err := rpc.Last(Fixity(s.Member).Sum(s.ctx, &agentpb.SumRequest{Inos: []uint64{uint64(ino)}, Algorithm: algorithm}))
	s.must(err)
	return last.Files[0].Sums[algorithm], last.Files[0].Failure.Err()
}

// editParts changes the records of a file's copies behind the catalogue's back.
func (s *site) editParts(ino format.Ino, edit func(*format.Part)) {
	s.Helper()
	parts := s.parts(ino)
	s.must(s.Inodes.Do(s.ctx, node.Adding, func(o inode.Op) error {
		_, err := o.Load(ino, lock.Write)
		for _, p := range parts {
			edit(&p)
			o.Put(p.Key(ino), p.Encode())
		}
		return err
	}))
}

// dropSums leaves a file's copies as the first release made them.
func (s *site) dropSums(ino format.Ino) {
	s.editParts(ino, func(p *format.Part) { p.Sums, p.SumState = "", "" })
}

// newUncheckedSite has a volume of format 1, whose device shows no damage by itself.
func newUncheckedSite(t *testing.T) *site {
	s := newImageWithout(t, 16, format.AllFeatures)
	s.join()
	return s
}

func TestSumsAreRightForEveryKindOfCopyAndSurvive(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	cold := s.repo("cold", smallChunks...)
	s.configure(cold + never + allSums)
	leave := s.startAgent()
	files := map[format.Ino][]byte{}
	add := func(data []byte) format.Ino {
		ino := s.create(format.RootIno, fmt.Sprint("s", len(files)), data)
		files[ino] = data
		return ino
	}
	for _, size := range []int{0, 1, 5000, 128 * kib, 300*kib + 7} {
		add(random(uint64(size), size))
	}
	for _, offsets := range [][]int{{}, {0}, {40 * kib, 200 * kib, 600 * kib}} {
		ino := add(nil)
		files[ino] = make([]byte, 900*kib+1)
		for _, at := range offsets {
			s.write(ino, files[ino][at:at+copy(files[ino][at:], random(9, 100*kib))], uint64(at))
		}
		s.truncate(ino, len(files[ino]))
	}
	cut, restored := add(random(1, 200*kib)), add(random(2, 200*kib))
	inos := slices.Collect(maps.Keys(files))
	s.archive(inos...)
	s.expectSums(files, 1)

	s.release(inos...)
	s.truncate(cut, 70*kib+3, 150*kib)
	files[cut] = append(files[cut][:70*kib+3], make([]byte, 80*kib-3)...)
	if got, err := s.takeSum(cut, "md5"); s.fixity(cut).Sums != "" || err != nil || got != referenceSums(files[cut])["md5"] {
		t.Fatalf("a cut file has %v stored, and reads as %s, %v", s.fixity(cut).Sums.ByName(), got, err)
	}
	s.expectProblems(cut, "")
	config := cold + s.repo("warm", `chunk_size = "64K"`) + never + allSums
	s.configure(config)
	s.archive(inos...) // from repo to repo
	s.expectSums(files, 2)

	s.unlink(format.RootIno, fmt.Sprint("s", len(files)-1))
	data := files[restored]
	delete(files, restored)
	all := s.trash()
	restored = s.restore(all[len(all)-1], "back")
	files[restored] = data
	s.losePieces(s.parts(restored)[1].Object)
	s.upkeep(agentpb.ReposClient.Scrub)
	s.upkeep(agentpb.ReposClient.Rebuild)
	s.configure(config + noTrash)
	s.unlink(format.RootIno, "s2") // most of its pack
	maps.DeleteFunc(files, func(_ format.Ino, data []byte) bool { return len(data) == 5000 })
	if c := s.mustCollect(&agentpb.CollectRequest{Repo: "cold", RepackBelow: 0.5}); c.Repacked.Objects == 0 {
		t.Fatal("nothing was repacked")
	}
	s.expectSums(files, 2)

	leave()
	next, _, _ := s.recovered(recovery.Options{Config: []byte(config)})
	next.expectSums(files, 2)
	for ino := range files {
		next.expectProblems(ino, "")
		if next.stat(ino).OnlineBytes > 0 {
			t.Errorf("inode %d was staged", ino)
		}
	}
}

func TestAnotherAgentFinishesTheSumsOfALargeFile(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold", smallChunks...) + never + allSums)
	data := random(1, 500*kib)
	ino := s.create(format.RootIno, "f", data)
	for agent := range 4 {
		var puts atomic.Int32
		repos, leave := s.startSpiedAgent(func(repos *spy) {
			repos.beforePut.set(func(context.Context, string) error {
				if puts.Add(1) > 1 {
					return errors.New("one object each")
				}
				return nil
			})
		})
		failures, err := s.Agents.Archive(s.ctx, []format.Ino{ino})
		leave()
		if err != nil || (failures[0] == nil) != (agent == 3) || repos.puts.Load() != 1 || repos.reads.Load() != 0 {
			t.Fatalf("agent %d: %v, %v, after %d puts and %d reads", agent, err, failures, repos.puts.Load(), repos.reads.Load())
		}
	}
	s.expectSums(map[format.Ino][]byte{ino: data}, 1)
}

func TestASecondCopyWithOtherBytesIsRefused(t *testing.T) {
	t.Parallel()
	s := newUncheckedSite(t)
	cold := s.repo("cold", smallChunks...)
	s.configure(cold + never + allSums)
	s.startAgent()
	small, large, sound := random(1, 5000), random(2, 300*kib), random(3, 5000)
	inos := []format.Ino{s.create(format.RootIno, "small", small), s.create(format.RootIno, "large", large), s.create(format.RootIno, "sound", sound)}
	s.archive(inos...)
	flip := func() {
		s.flipOnDevice(inos[0], 0)
		s.flipOnDevice(inos[1], 0)
	}
	flip()
	s.configure(cold + s.repo("warm", smallChunks...) + never + allSums)
	failures, err := s.Agents.Archive(s.ctx, inos)
	s.must(errors.Join(err, failures[2]))
	for i, ino := range inos[:2] {
		if failures[i] == nil || !strings.Contains(failures[i].Error(), copies.ErrSumDiffers.Error()) {
			t.Fatalf("the copy of inode %d ended with %v", ino, failures[i])
		}
		if slices.ContainsFunc(s.parts(ino), func(p format.Part) bool { return p.Repo == "warm" }) {
			t.Fatalf("inode %d keeps a part of the copy that was refused", ino)
		}
		s.expectProblems(ino, "DAMAGED (online)")
	}
	pack := s.objectBytes(s.parts(inos[2])[1].Object)
	if table, err := object.ReadTable(bytes.NewReader(pack), int64(len(pack))); err != nil || len(table.Entries) != 1 {
		t.Fatalf("a recovery would find %+v, %v", table, err)
	}
	flip()
	s.archive(inos...)
	s.expectSums(map[format.Ino][]byte{inos[0]: small, inos[1]: large}, 2)
}

func TestARebuildDoesNotCopyRotFromTheDevice(t *testing.T) {
	t.Parallel()
	s := newUncheckedSite(t)
	s.configure(s.repo("cold", smallChunks...) + s.repo("warm") + never)
	s.startAgent()
	data := random(1, 300*kib)
	ino := s.create(format.RootIno, "f", data)
	s.archive(ino)
	for _, p := range s.parts(ino) {
		if p.Repo == "cold" {
			s.flipOnDevice(ino, p.Start)
			s.losePieces(p.Object)
		}
	}
	s.expectProblems(ino, "DAMAGED cold, DAMAGED (online)")
	s.upkeep(agentpb.ReposClient.Rebuild)
	s.expectProblems(ino, "DAMAGED (online)")
	s.release(ino)
	s.expect(ino, data)
}

func TestACopyWithSoundFramesAndOtherBytesIsReplaced(t *testing.T) {
	t.Parallel()
	s := newUncheckedSite(t)
	s.configure(s.repo("cold", `chunk_size = "64K"`) + never)
	s.startAgent()
	data := random(1, (copies.StepParts+1)*64*kib)
	ino := s.create(format.RootIno, "f", data)
	s.flipOnDevice(ino, 0)
	s.archive(ino)
	s.flipOnDevice(ino, 0)
	s.dropSums(ino)
	s.expectProblems(ino, "DAMAGED (online)") // with no sum, the copy is the judge
	right := digest.NewHasher(0, uint64(len(data)))
	s.must(right.Add(s.ctx, 0, data))
	s.editParts(ino, func(p *format.Part) {
		if p.Last {
			p.Sums = right.Sums()
		}
	})
	s.expectProblems(ino, "DAMAGED cold")
	s.expectState(ino, inode.StateNew)
	s.archive(ino)
	s.release(ino)
	s.expectProblems(ino, "")
	s.expect(ino, data)
}

func TestAFileOfHolesHoldsNothingUp(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	huge, plain := s.create(format.RootIno, "huge", []byte("start")), s.create(format.RootIno, "plain", []byte("plain"))
	s.write(huge, []byte("end"), 1<<60)
	s.archive(huge, plain)
	if _, err := s.takeSum(huge, "blake3"); s.fixity(huge).Sums != "" || s.fixity(plain).Sums == "" || err == nil {
		t.Fatalf("the sums are %q and %q, and taking one gave %v", s.fixity(huge).Sums, s.fixity(plain).Sums, err)
	}
	s.expectProblems(huge, "WARNING ")
	s.losePieces(s.object(huge).ID)
	s.expectProblems(huge, "DAMAGED cold, WARNING ")
}

// The hole is longer than one object may hash, and the file is dense enough to get sums all the same.
func TestALongHoleIsHashedOverSeveralObjects(t *testing.T) {
	if os.Getenv("SCOUT_SOAK") != "1" {
		t.Skip("it hashes 15 GiB; set SCOUT_SOAK=1")
	}
	t.Parallel()
	const data, size = 300 * mib, 5<<30 + 1
	s := newSite(t, 400)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	ino := s.create(format.RootIno, "f", make([]byte, data))
	s.truncate(ino, size)
	s.archive(ino)
	want, zeros := blake3.New(), make([]byte, mib)
	for left := size; left > 0; left -= mib {
		_, _ = want.Write(zeros[:min(left, mib)])
	}
	if got := s.fixity(ino).Sums.Hex(digest.BLAKE3); got != fmt.Sprintf("%x", want.Sum(nil)) || len(s.parts(ino)) != 2 {
		t.Fatalf("it has the sum %s, and %d parts", got, len(s.parts(ino)))
	}
	s.release(ino)
	s.expectProblems(ino, "")
}

func TestVerifyGivesOldCopiesSumsThatARecoveryKeeps(t *testing.T) {
	t.Parallel()
	s := newUncheckedSite(t)
	config := s.repo("cold", smallChunks...) + never + allSums
	s.configure(config)
	leave := s.startAgent()
	data := random(1, 200*kib)
	ino := s.offline("f", data)
	s.dropSums(ino)
	if got, err := s.takeSum(ino, "sha256"); err != nil || got != referenceSums(data)["sha256"] || s.fixity(ino) != (format.Fixity{}) {
		t.Fatalf("got %s, %v, and %+v is stored", got, err, s.fixity(ino))
	}
	before, puts, began := *s.stat(ino), s.repos.puts.Load(), time.Now().Truncate(time.Millisecond)
	s.expectProblems(ino, "")
	s.expectSums(map[format.Ino][]byte{ino: data}, 1)
	s.tasks() // the agent has seen the change
	s.archive(ino)
	after, recorded := *s.stat(ino), s.fixity(ino)
	after.Epoch = before.Epoch
	if after != before || s.repos.puts.Load() != puts || recorded.Verified.Before(began) {
		t.Fatalf("%+v has become %+v, with %d more objects and %+v", before, after, s.repos.puts.Load()-puts, recorded)
	}
	leave()
	next, _, _ := s.recovered(recovery.Options{Config: []byte(config)})
	if got := next.fixity(ino); got != recorded {
		t.Fatalf("recovered %+v, want %+v", got, recorded)
	}
}

func TestChangedContentsLoseTheirSumsAndTheirDate(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	ino := s.create(format.RootIno, "f", []byte("first"))
	for _, change := range []func(){func() { s.write(ino, []byte("F"), 0) }, func() { s.write(ino, []byte("x"), 1) }, func() { s.truncate(ino, 2, 5) }} {
		s.expectProblems(ino, "")
		if f := s.fixity(ino); f.Sums == "" || f.Verified.IsZero() {
			t.Fatalf("a file with no copy has %+v", f)
		}
		change()
		if f := s.fixity(ino); f != (format.Fixity{}) {
			t.Fatalf("it keeps %+v", f)
		}
	}
}

func TestVerifyHealsABadBlockOrNamesIt(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	copied, alone := s.create(format.RootIno, "copied", random(1, 5000)), s.create(format.RootIno, "alone", random(2, 5000))
	s.archive(copied)
	s.flipOnDevice(copied, 0)
	s.flipOnDevice(alone, 0)
	s.expectProblems(copied, "")
	s.expectProblems(alone, "DAMAGED (online)")
	if f := s.fixity(alone); f != (format.Fixity{}) {
		t.Fatalf("a damaged file has %+v", f)
	}
}

func TestAFullVolumeStillRecordsTheDate(t *testing.T) {
	t.Parallel()
	s := newImage(t, 16)
	dev, err := blockdev.Open(s.image, blockdev.Options{})
	s.must(err)
	_, err = volume.Format(dev, volume.Layout{MetaBlocks: volume.MinMetaBlocks})
	s.must(errors.Join(err, dev.Close()))
	s.join()
	ino := s.create(format.RootIno, "f", []byte("contents"))
	for count := 0; err == nil; count++ {
		var a inode.Attr
		a, err = s.Make(s.ctx, format.RootIno, fmt.Sprint(count), fs.Spec{Mode: 0o644})
		if err == nil {
			err = s.SetXattr(s.ctx, a.Ino, "user.ballast", random(uint64(count), 60*kib), 0)
		}
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	// A compaction may have made a little room since, and then the sums fit too.
	problems := s.verify(ino)[0]
	if f := s.fixity(ino); f.Verified.IsZero() || (problems == "WARNING ") != (f.Sums == "") {
		t.Fatalf("it has %q and %+v", problems, f)
	}
}

func TestAnOutageIsNotDamage(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	empty, ino := s.create(format.RootIno, "empty", nil), s.offline("f", random(1, 5000))
	s.archive(empty)
	for _, c := range []struct {
		away []string
		want string
	}{{[]string{"0", "1"}, "UNREADABLE cold"}, {[]string{"0", "1", "2"}, "UNREADABLE cold"}, {[]string{"2"}, "WARNING cold"}} {
		remount := s.unmount("cold", c.away...)
		s.expectProblems(ino, c.want)
		s.expectProblems(empty, c.want)
		remount()
		if obj := s.object(ino); obj.Degraded || obj.Lost || s.fixity(ino).Verified.IsZero() != (len(c.away) > 1) {
			t.Fatalf("with %v away, the object became %+v, and the file has %+v", c.away, obj, s.fixity(ino))
		}
	}
	s.expectProblems(ino, "")
}

func TestAFileThatIsPartlyOnlineIsVerifiedInBothPlaces(t *testing.T) {
	t.Parallel()
	s := newUncheckedSite(t)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	data := random(1, mib+5000)
	ino := s.offline("f", data)
	s.must(s.Catalog.Residency.Stage(s.ctx, ino, s.stat(ino).DataVersion, data[:8*kib], 0))
	s.expectProblems(ino, "")
	remount := s.unmount("cold", "0", "1")
	s.expectProblems(ino, "UNREADABLE cold, UNREADABLE (online)")
	remount()
	if obj := s.object(ino); obj.Degraded || obj.Lost {
		t.Fatalf("the object became %+v", obj)
	}
	s.flipOnDevice(ino, 5000)
	s.expectProblems(ino, "DAMAGED (online)")
	if online := s.stat(ino).OnlineBytes; online > 8*kib {
		t.Fatalf("%d bytes are online", online)
	}
}

func TestAMissingKeyIsNotDamage(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	key := s.newKey("key")
	s.configure(s.repo("cold", key.setting()) + never)
	s.startAgent()
	ino := s.offline("f", random(1, 100*kib))
	s.expectProblems(ino, "")
	bringBack := s.replaceKey(key, s.contentsOf(s.newKey("other")))
	s.expectProblems(ino, "UNREADABLE cold")
	if obj := s.object(ino); obj.Degraded || obj.Lost {
		t.Fatalf("the object became %+v", obj)
	}
	bringBack()
	s.expectProblems(ino, "")
}

func TestVerifyFollowsAFileThatIsRepackedMeanwhile(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never + noTrash)
	s.startAgent()
	inos := slices.Collect(maps.Keys(s.sparsePacks()))
	var repacked atomic.Bool
	s.repos.beforeRead.set(func(context.Context, string) error {
		if !repacked.Swap(true) {
			if c, err := s.collect(repackRequest); err != nil || c.Removed.Objects == 0 {
				t.Errorf("the repack gave %v, %v", c, err)
			}
		}
		return nil
	})
	if problems := s.verify(append(inos, inos[0])...); strings.Join(problems, "") != "" || !repacked.Load() {
		t.Fatalf("found %q", problems)
	}
}

func TestOneFileOfALargePackCostsOnlyItsOwnBytes(t *testing.T) {
	t.Parallel()
	s := newSite(t, 16)
	s.configure(s.repo("cold") + never)
	s.startAgent()
	inos := s.createMany(9, 500*kib)
	s.archive(inos...)
	s.expectProblems(inos[4], "")
	if read := s.repos.bytesRead.Load(); read < 500*kib || read > 501*kib || !s.object(inos[4]).Checked.IsZero() {
		t.Fatalf("read %d bytes of %+v", read, s.object(inos[4]))
	}
	s.verify(inos...)
	if s.repos.reads.Load() != 1 || s.object(inos[4]).Checked.IsZero() {
		t.Fatalf("all its files took %d reads beside that of %+v", s.repos.reads.Load()-1, s.object(inos[4]))
	}
}
