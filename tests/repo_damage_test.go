package tests

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestAnyTwoComponentsCanBeLostButNotThree(t *testing.T) {
	s := newRepoSite(t)
	s.begin(s.erasure("cold"))
	var pairs [][]int
	for second := range 6 {
		for first := range second {
			pairs = append(pairs, []int{first, second})
			s.add(fmt.Sprint(first, second), 2<<20+100) // a whole stripe, and a short one
		}
	}
	s.add("three", 2<<20+100)
	s.ctl("archive", "-r", "a")
	s.ctl("release", "-r", "a")
	s.require(s.repoStatus("cold", 0).Margin == 2, "margin")
	for _, pair := range pairs {
		remount := s.unmount("cold", pair...)
		s.verify(fmt.Sprint(pair[0], pair[1]))
		s.require(s.repoStatus("cold", 1).Margin == 0, pair)
		remount()
	}

	remount := s.unmount("cold", 0, 2, 5)
	began := time.Now()
	got, err := os.ReadFile(s.a.path("three"))
	if took := time.Since(began); !errors.Is(err, syscall.EIO) || len(got) > 0 || took > 15*time.Second {
		t.Fatalf("read %d bytes in %v, and then %v", len(got), took, err)
	}
	scrub := s.upkeep(1, "scrub")
	s.require(len(scrub.files) == len(s.files) && scrub.states["lost"] == 0, scrub)
	rebuild := s.upkeep(1, "rebuild") // most files are online, and their copies must stay as they are
	s.require(rebuild.states["unreachable"] >= len(s.files) && rebuild.last.Mended == 0, rebuild)
	s.require(s.repoStatus("cold", 1).Margin == -1, "margin")
	remount()
	s.verify("three")
	s.upkeep(0, "rebuild")
	s.require(s.repoStatus("cold", 0).Margin == 2, "margin")
}

func TestScrubFindsBadPiecesAndRebuildMendsThem(t *testing.T) {
	s := newRepoSite(t)
	s.begin(s.erasure("cold"))
	for i := range 5 {
		s.add(fmt.Sprint("f", i), 2<<20+100)
	}
	s.ctl("archive", "-r", "a")
	s.require(s.repoStatus("cold", 0).Scrubbed.IsZero(), "a scrub")
	s.upkeep(0, "scrub")
	pieces := s.pieces(s.block("cold", 0), dataPiece)
	s.sh(`cp -a cold sound; cd cold
		printf 'bit rot' | dd of="0/$1" bs=1 seek=4000 conv=notrunc status=none
		truncate -s 100000 "1/$2"
		cp "2/$5" "2/$3" # from another write
		rm "3/$4"`, pieces...)

	s.require(s.upkeep(1, "scrub", "--dry-run").last.Damaged == 4, "the dry run")
	s.repoStatus("cold", 0)
	scrub := s.upkeep(1, "scrub")
	s.require(scrub.states["degraded"] == 4 && len(scrub.files) == 0, scrub)
	status := s.repoStatus("cold", 1)
	s.require(status.Degraded == 4 && status.Margin == 1 && status.ScrubDamaged == 4 && !status.Scrubbed.IsZero(), status)
	remount := s.unmount("cold", 5)
	s.require(s.repoStatus("cold", 1).Margin == 0, "the margin with a bad piece and a failed component")
	remount()
	s.verifyFromRepos()

	s.refused(s.tryAsVisitor("repo", "scrub", "a"), 1, "permission denied")
	s.refused(s.tryAsVisitor("repo", "rebuild", "a"), 1, "permission denied")
	s.refused(s.tryCtl("repo", "status", "--repo", "warm", "a"), 1, `no repo is called "warm"`)
	s.refused(s.tryCtl("repo", "rebuild", "--replace", "6", "a"), 1, "from 0 to 5")
	s.refused(s.tryCtl("repo", "scrub", "--rate", "fast", "a"), 2, "--rate")
	s.require(s.upkeep(1, "rebuild", "--dry-run").states["degraded"] == 4, "the dry run")
	s.agent.stop() // the mount does it
	rebuild := s.upkeep(0, "rebuild")
	s.require(rebuild.states["repaired"] == 4 && rebuild.last.Objects == 4, rebuild)
	s.sh(`for piece; do for b in 0 1 2 3 4 5; do cmp {cold,sound}/$b/"$piece"; done; done`, pieces...)
	s.require(strings.Contains(s.asVisitor("repo", "status", "a"), "2 more components can fail"), "the visitor's status")
}

func TestAResumedScrubRemembersItsFirstHalf(t *testing.T) {
	s := newRepoSite(t)
	s.begin(s.erasure("cold"))
	s.add("small", 100<<10)
	s.ctl("archive", "a/small")
	s.add("large", 4<<20)
	s.ctl("archive", "a/large")
	piece := filepath.Join(s.block("cold", 1), s.pieces(s.block("cold", 1), dataPiece)[0])
	s.must(os.Rename(piece, piece+".tmp"))

	slow := s.spawn("scrub", ctlCommand("repo", "scrub", "--rate", "300K", "a"))
	s.eventually("the damage to be found", func() bool { return strings.Contains(slow.log(), "degraded") })
	s.eventually("the cursor to be stored", func() bool { return !s.repoStatus("cold", 1).ScrubBegan.IsZero() })
	s.require(slow.alive(), "the scrub ignored its rate")
	slow.signal(syscall.SIGINT)
	slow.wait()
	s.must(os.Rename(piece+".tmp", piece))
	s.agent.restart()

	status := s.repoStatus("cold", 1)
	rest := s.upkeep(1, "scrub")
	s.require(status.Scrubbed.IsZero() && rest.last.Resumed && rest.last.Damaged == 1 && rest.last.Objects < int(status.Objects), rest)
	s.require(!s.upkeep(0, "scrub").last.Resumed, "a third run went on with a finished pass")
	s.repoStatus("cold", 0)
}

// Case 22.
func TestARebuildOutlivesKillsAndRestoresTheMargin(t *testing.T) {
	s := newRepoSite(t)
	s.begin(s.erasure("cold"))
	kills := scaled(3, 30)
	for i := range 4 * kills {
		s.add(fmt.Sprint("f", i), 1<<20+i)
	}
	s.ctl("archive", "-r", "a")
	s.ctl("release", "-r", "a")
	s.must(os.RemoveAll(s.block("cold", 3)))
	s.require(strings.Contains(s.upkeep(1, "rebuild").stderr, "--replace"), "a plain rebuild took an empty folder")
	s.upkeep(0, "rebuild", "--replace", "3", "--dry-run")
	s.require(s.repoStatus("cold", 1).Components[3].State == "failed", "a dry run took an empty folder")

	seeds, args := rand.New(rand.NewPCG(22, 0)), []string{"--replace", "3"}
	for range kills {
		rebuild := s.spawn("rebuild", ctlCommand(append([]string{"repo", "rebuild", "--rate", "10M", "a"}, args...)...))
		s.eventually("a repair", func() bool { return strings.Contains(rebuild.log(), "repaired") })
		time.Sleep(time.Duration(seeds.Int64N(int64(250 * time.Millisecond)))) // about one object's time
		// Stopped first, so that the mount does not take the request over.
		s.agent.pause()
		rebuild.signal(syscall.SIGKILL)
		rebuild.wait()
		s.agent.kill()
		s.agent.start()
		status := s.repoStatus("cold", 1)
		s.require(!status.RebuildBegan.IsZero() && status.Margin == 1, status)
		args = nil
	}
	s.require(s.upkeep(0, "rebuild").last.Mended > 0, "nothing was left for the last run")
	s.require(s.repoStatus("cold", 0).Margin == 2, "margin")
	s.upkeep(0, "scrub")
	s.unmount("cold", 0, 4)
	s.verify()
}

func TestTheFilesOfALostObjectAreCopiedAgain(t *testing.T) {
	s := newRepoSite(t)
	s.begin(s.erasure("cold") + s.erasure("spare") + "[[rule]]\nmatch = \"lone-*\"\ncopies = [\"cold\"]\narchive_after = \"1d\"\n")
	for _, name := range []string{"lone-online", "twice", "deleted"} {
		s.add(name, 30<<10)
	}
	s.add("lone-offline\xff", 900<<10) // in all four data pieces of its pack
	s.add("large", 3<<20)
	s.ctl("archive", "-r", "a")
	s.ctl("release", "a/lone-offline\xff", "a/twice", "a/large")
	s.must(os.Remove(s.a.path("deleted")))
	delete(s.files, "deleted")
	s.sh(`for piece; do rm cold/{1,3,4}/"$piece"; done`, s.pieces(s.block("cold", 1), dataPiece)...)

	scrub := s.upkeep(1, "scrub", "--repo", "cold")
	s.require(scrub.states["lost"] == 2 && len(scrub.files) == 5 && scrub.files["deleted"].Trash && scrub.files["lone-online"].Online &&
		slices.Equal(scrub.files["twice"].Copies, []string{"spare"}), scrub)
	s.refused(s.tryCtl("release", "a/lone-online"), 1, "copy is lost")
	status := s.repoStatus("cold", 1)
	s.require(status.Lost == 2 && status.Margin < 0, status)

	// Without the spare repo, only what is online, or in pieces that are left, can move.
	remount := s.unmount("spare", 0, 1, 2, 3, 4, 5)
	rebuild := s.upkeep(1, "rebuild", "--repo", "cold")
	_, waiting := rebuild.files["large"]
	_, stuck := rebuild.files["lone-online"]
	s.require(waiting && !stuck, rebuild)
	remount()

	rebuild = s.upkeep(1, "rebuild", "--repo", "cold")
	_, named := rebuild.files["lone-offline\xff"]
	s.require(rebuild.states["recopied"] == 1 && len(rebuild.files) == 1 && named, rebuild)
	s.require(slices.Equal(s.statFile("a/lone-offline\xff").Copies, []string{"cold"}), "a copy was forgotten")
	delete(s.files, "lone-offline\xff")
	s.unmount("spare", 0, 1, 2)
	s.verifyFromRepos()
}
