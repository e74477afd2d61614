package format

import "time"

// A DeviceScrub is the value of ItemDeviceScrub: how far the scrub of the file data on the device has come.
type DeviceScrub struct {
	// Current is the pass under way, and Last the last that reached its end.
	Current, Last DevicePass
}

// A DevicePass is a walk through the written blocks of all files, by inode number.
//
// It is also the value of ItemChecksumPass, for the pass that gives checksums to the data from before
// FeatureDataChecksums. All data has them once that has ended with nothing Unchecked. No item means that it has not begun.
type DevicePass struct {
	// Began is zero if there is no pass.
	Began, Ended time.Time
	// Ino and Block are where it goes on.
	Ino   Ino
	Block uint64
	// Blocks counts those that it has passed, and Unchecked those of them that it left with no checksum.
	Blocks, Unchecked uint64
}

// Complete reports whether the pass has reached its end, and left every block with a checksum.
func (p *DevicePass) Complete() bool { return !p.Ended.IsZero() && p.Unchecked == 0 }

// Encode returns the item's value.
func (p *DevicePass) Encode() []byte { return encoder(nil).devicePass(p) }

// ParseDevicePass is the inverse of Encode.
func ParseDevicePass(value []byte) (DevicePass, error) {
	d := decoder{rest: value}
	p := d.devicePass()
	return p, d.done("pass over the device")
}

// Encode returns the item's value.
func (s *DeviceScrub) Encode() []byte {
	return encoder(nil).bytes(s.Current.Encode()).bytes(s.Last.Encode())
}

// ParseDeviceScrub is the inverse of Encode.
func ParseDeviceScrub(value []byte) (DeviceScrub, error) {
	d := decoder{rest: value}
	var s DeviceScrub
	for _, p := range []*DevicePass{&s.Current, &s.Last} {
		row := decoder{rest: d.bytes()}
		*p = row.devicePass()
		d.require(!row.bad)
	}
	return s, d.done("scrub of the device")
}

func (e encoder) devicePass(p *DevicePass) encoder {
	return e.millis(p.Began).millis(p.Ended).uint(uint64(p.Ino)).uint(p.Block).uint(p.Blocks).uint(p.Unchecked)
}

func (d *decoder) devicePass() DevicePass {
	return DevicePass{Began: d.millis(), Ended: d.millis(), Ino: Ino(d.uint()), Block: d.uint(), Blocks: d.uint(), Unchecked: d.uint()}
}
