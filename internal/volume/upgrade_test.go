package volume_test

import (
	"strings"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

var superCopies = []blockdev.BlockNo{format.SuperBlock, format.SuperBlock + format.CopyDistance}

func oldVolume(t *testing.T) *testvol.Cluster {
	disk := faulty.NewDisk(13 << 8)
	_, err := volume.Format(disk.Attach(), volume.Layout{Without: format.AllFeatures})
	must(t, err)
	return testvol.On(t, disk)
}

// copiesOf describes each copy of a device's superblock as old, new or torn.
func copiesOf(t *testing.T, v *volume.Volume, dev blockdev.Device) string {
	var states []string
	for _, at := range superCopies {
		payload, err := v.ReadHeader(dev, format.KindSuper, at)
		if err != nil {
			states = append(states, "torn")
			continue
		}
		super, err := format.ParseSuper(payload)
		must(t, err)
		states = append(states, map[format.Features]string{0: "old", format.AllFeatures: "new"}[super.Features])
	}
	return strings.Join(states, " ")
}

// Every state that a cut can leave is upgraded in turn, with cuts again, until no new one appears.
func TestUpgradeSurvivesPowerCuts(t *testing.T) {
	upgrade := func(dev blockdev.Device) {
		v, err := volume.OnDevice(dev)
		must(t, err)
		_, err = v.Upgrade()
		must(t, err)
	}
	seen := map[string]bool{}
	for queue := []*faulty.Disk{oldVolume(t).Disk}; len(queue) > 0; queue = queue[1:] {
		powerCuts(queue[0], 100, upgrade, func(image *faulty.Disk, next testvol.Op) {
			v, err := volume.OnDevice(image.Attach())
			must(t, err)
			state := copiesOf(t, v, v.Data)
			if on := v.Super.Features != 0; on == strings.Contains(state, "old") {
				t.Fatalf("with the copies %s, the features are %q", state, v.Super.Features)
			}
			if next.Verb == "" && state != "new new" {
				t.Fatalf("a finished upgrade left the copies %s", state)
			}
			if !seen[state] {
				seen[state] = true
				testcheck.Volume(t, v)
				queue = append(queue, image)
			}
		})
	}
	for _, state := range []string{"old old", "torn old", "new old", "new torn", "new new"} {
		if !seen[state] {
			t.Errorf("no cut left the copies %s", state)
		}
	}
}

func TestUpgradeWritesBothDevices(t *testing.T) {
	data, meta := faulty.NewDisk(5<<8), faulty.NewDisk(9<<8)
	v, err := volume.Format(data.Attach(), volume.Layout{Meta: meta.Attach(), Without: format.AllFeatures})
	must(t, err)
	added, err := v.Upgrade()
	if err != nil || added != format.AllFeatures {
		t.Fatalf("turned on %q: %v", added, err)
	}
	for seed := range uint64(8) {
		v.Data, v.Meta = data.Crash(seed).Attach(), meta.Crash(seed).Attach()
		if got := copiesOf(t, v, v.Data) + " " + copiesOf(t, v, v.Meta); got != "new new new new" {
			t.Fatalf("the copies are %s", got)
		}
	}
	testcheck.Volume(t, v)
}

func TestUpgradeRefusesAVolumeWithMembers(t *testing.T) {
	c := oldVolume(t)
	refused := func(want string) {
		t.Helper()
		v := c.Volume()
		_, err := v.Upgrade()
		if state := copiesOf(t, v, v.Data); err == nil || !strings.Contains(err.Error(), want) || state != "old old" {
			t.Fatalf("the upgrade left the copies %s, and gave %v", state, err)
		}
	}
	n := c.Join()
	refused("in use")
	must(t, n.Leave())

	// Nothing shows whether a silent node of another host is off or only paused.
	self, err := process.Self()
	must(t, err)
	c.Options.Process = self
	c.Options.Process.Host, c.Options.Process.Machine, c.Options.Process.Boot = "elsewhere", "another", "another"
	c.Join().Crash()
	refused("scoutctl takeover")
}

func TestUpgradeTakesAVolumeWhoseNodesDiedOnThisHost(t *testing.T) {
	c := oldVolume(t)
	c.Join().Crash()
	_, err := c.Volume().Upgrade()
	must(t, err)
	if got := c.Join().Inodes.Features(); got != format.AllFeatures {
		t.Errorf("a new node has the features %q", got)
	}
}

func TestAnUnknownFeatureInEitherCopyIsRefused(t *testing.T) {
	for _, at := range superCopies {
		c := testvol.New(t, 8, 4)
		v, block := c.Volume(), blockdev.Buffer(1)
		v.Super.Features |= 1 << 40
		copy(blockdev.Payload(block), v.Super.Encode())
		blockdev.Seal(block, blockdev.Header{Volume: v.ID, Kind: format.KindSuper, At: at, Version: 1})
		must(t, v.Data.WriteAt(block, at))
		_, err := volume.OnDevice(c.Disk.Attach())
		if err == nil || !strings.Contains(err.Error(), "features 0x10000000000 that this build lacks") {
			t.Errorf("with the bit in block %d: %v", at, err)
		}
	}
}
