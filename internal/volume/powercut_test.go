package volume_test

import (
	"errors"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/testkit/faulty"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// powerCuts passes each some of the images that a power cut during or just after run might leave.
func powerCuts(disk *faulty.Disk, seeds uint64, run func(blockdev.Device), each func(*faulty.Disk, testvol.Op)) {
	cut := func(next testvol.Op) error {
		for seed := range seeds {
			if next.Verb != testvol.Read {
				each(disk.Crash(seed), next)
			}
		}
		return nil
	}
	run(testvol.Watch(disk.Attach(), cut))
	_ = cut(testvol.Op{})
}

func TestFormatIsAllOrNothing(t *testing.T) {
	c := testvol.New(t, 8, 4)
	old, writes := c.Volume().ID, 0
	powerCuts(c.Disk, 8, func(dev blockdev.Device) {
		_, err := volume.Format(dev, volume.Layout{})
		must(t, err)
	}, func(image *faulty.Disk, next testvol.Op) {
		if next.Kind != 0 {
			writes++
		}
		v, err := volume.OnDevice(image.Attach())
		switch {
		case writes == 0: // The old header is still being cleared.
		case errors.Is(err, volume.ErrNotVolume) && next.Verb != "":
		case err != nil || v.ID == old:
			t.Fatalf("before %v, the image is of the old volume or broken: %v", next, err)
		case next.Verb == "": // Until then, one superblock may be missing.
			testcheck.Volume(t, v)
		default:
			commit, err := v.LastCommit()
			must(t, err)
			_, err = volume.Load(btree.NewReader(v.Meta, v.ID, 8), commit)
			must(t, err)
		}
	})
}

func TestFormatFlushesBothDevices(t *testing.T) {
	data, meta := faulty.NewDisk(5<<8), faulty.NewDisk(9<<8)
	v, err := volume.Format(data.Attach(), volume.Layout{Meta: meta.Attach()})
	must(t, err)
	for seed := range uint64(8) {
		v.Data, v.Meta = data.Crash(seed).Attach(), meta.Crash(seed).Attach()
		for _, dev := range []blockdev.Device{v.Data, v.Meta} {
			_, err := v.ReadHeader(dev, format.KindSuper, format.SuperBlock)
			must(t, err)
		}
		testcheck.Volume(t, v)
	}
}

// No node can lead while a claim has no good copy, so no run of power cuts may leave one so.
func TestClaimSurvivesPowerCuts(t *testing.T) {
	c := testvol.New(t, 8, 4)
	v := c.Volume()
	write := func(term format.Term) func(blockdev.Device) {
		return func(dev blockdev.Device) {
			v := volume.Volume{ID: v.ID, Meta: dev}
			must(t, v.WriteClaim(3, &format.Claim{Term: term}))
		}
	}
	expect := func(image *faulty.Disk, term format.Term, next testvol.Op) {
		v := volume.Volume{ID: v.ID, Meta: image.Attach()}
		claims, err := v.NewClaimReader().Read()
		if err != nil || next.Verb == "" && claims[3].Term != term {
			t.Fatalf("before %v of term %d, the image has term %d: %v", next, term, claims[3].Term, err)
		}
	}
	torn := map[blockdev.BlockNo]*faulty.Disk{}
	powerCuts(c.Disk, 300, write(5), func(image *faulty.Disk, next testvol.Op) {
		expect(image, 5, next)
		for _, at := range []blockdev.BlockNo{format.ClaimBlocks + 3, format.ClaimBlocks + 3 + format.CopyDistance} {
			if _, err := v.ReadHeader(image.Attach(), format.KindClaim, at); err != nil {
				torn[at] = image
			}
		}
	})
	if len(torn) != 2 {
		t.Fatalf("%d of the two copies were ever torn", len(torn))
	}
	for _, image := range torn {
		powerCuts(image, 100, write(6), func(image *faulty.Disk, next testvol.Op) { expect(image, 6, next) })
	}
}
