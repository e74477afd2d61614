package format

import (
	"math"
	"time"
)

// A VolumeTime is a time on the volume's clock, in milliseconds since 1970. That clock is what ends
// retention. It never goes back, never passes the wall clock, and is not moved by setting one.
type VolumeTime int64

// maxVolumeTime is in the year 10889. It leaves room for any sum with a time.Duration.
const maxVolumeTime = 1 << 48

// VolumeTimeOf returns the time that the volume's clock shows at t, if it is not behind.
func VolumeTimeOf(t time.Time) VolumeTime {
	return VolumeTime(min(max(t.UnixMilli(), 0), maxVolumeTime))
}

// Time is the inverse of VolumeTimeOf.
func (t VolumeTime) Time() time.Time { return time.UnixMilli(int64(t)) }

// Add drops what is less than a millisecond.
func (t VolumeTime) Add(d time.Duration) VolumeTime {
	return min(max(t+VolumeTime(d.Milliseconds()), 0), maxVolumeTime)
}

// Sub returns t less u.
func (t VolumeTime) Sub(u VolumeTime) time.Duration { return t.Time().Sub(u.Time()) }

func (d *decoder) volumeTime() VolumeTime {
	v := d.uint()
	d.require(v <= maxVolumeTime)
	return VolumeTime(v)
}

func (d *decoder) duration() time.Duration {
	v := d.uint()
	d.require(v <= math.MaxInt64)
	return time.Duration(v)
}

// A Retention is the part of an inode that keeps it from being changed. All but its zero value needs FeatureRetention.
type Retention struct {
	// Retained is set on a regular file until the volume's clock has been seen to reach Until.
	// Held is set while it is under a legal hold.
	Retained, Held bool
	// Until is when its retention ends, or has ended. It is 0 if the present contents have never been retained.
	Until VolumeTime
	// Since is when the retention of its namespace began for the present contents, or 0.
	Since VolumeTime
	// Entries counts a directory's entries that are Fixed.
	Entries uint64
}

// Frozen reports whether the inode is a file that cannot be changed.
func (r Retention) Frozen() bool { return r.Retained || r.Held }

// Fixed reports whether the inode's names cannot be changed: it is Frozen, or is a directory above a file that is.
func (r Retention) Fixed() bool { return r.Frozen() || r.Entries > 0 }

const (
	retentionRetained = 1 << iota
	retentionHeld
)

// encode returns a row, which is empty for the zero Retention.
func (r Retention) encode() []byte {
	if r == (Retention{}) {
		return nil
	}
	var flags uint64
	if r.Retained {
		flags |= retentionRetained
	}
	if r.Held {
		flags |= retentionHeld
	}
	return make(encoder, 0, 24).uint(flags).uint(uint64(r.Until)).uint(uint64(r.Since)).uint(r.Entries)
}

func (d *decoder) retention() Retention {
	row := decoder{rest: d.bytes()}
	if len(row.rest) == 0 {
		return Retention{}
	}
	flags := row.uint()
	r := Retention{
		Retained: flags&retentionRetained != 0, Held: flags&retentionHeld != 0,
		Until: row.volumeTime(), Since: row.volumeTime(), Entries: row.uint(),
	}
	d.require(!row.bad)
	return r
}

// heldOnly is the Class of a file that is held and not retained.
const heldOnly = math.MaxUint64

// Class returns the value of TraitRetention for a file that is Frozen. Files sort by when their retention ends.
func (r Retention) Class() uint64 {
	switch {
	case !r.Retained:
		return heldOnly
	case r.Held:
		return uint64(r.Until)<<1 | 1
	}
	return uint64(r.Until) << 1
}

// RetentionOfClass returns as much of a Retention as its Class tells.
func RetentionOfClass(class uint64) Retention {
	if class == heldOnly {
		return Retention{Held: true}
	}
	return Retention{Retained: true, Held: class&1 != 0, Until: VolumeTime(min(class>>1, maxVolumeTime))}
}

// A RetainCursor says how far the files of a namespace have been given tasks to retain them.
type RetainCursor struct {
	// Retain is the period of those tasks.
	Retain time.Duration
	// Position is in the index of changes.
	Position
	// Tasks is the number of the last task.
	Tasks uint64
}

// RetainCursorKey returns the key of a namespace's RetainCursor.
func RetainCursorKey(id NamespaceID) Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemRetainTasks), A: uint64(id)}
}

// Encode returns the item's value.
func (c *RetainCursor) Encode() []byte {
	return encoder(nil).uint(uint64(c.Retain)).uint(uint64(c.Seq)).uint(uint64(c.Ino)).uint(c.Tasks)
}

// ParseRetainCursor is the inverse of Encode. No bytes give the zero value.
func ParseRetainCursor(p []byte) (RetainCursor, error) {
	d := decoder{rest: p}
	c := RetainCursor{Retain: d.duration(), Position: Position{Seq(d.uint()), Ino(d.uint())}, Tasks: d.uint()}
	return c, d.done("cursor of a namespace's retention")
}

// A RetainTask is a file that its namespace will retain, if it is left alone.
type RetainTask struct {
	Ino Ino
	// Version and Ctime tell whether a user has changed the file since it was Seen.
	Version DataVersion
	Ctime   time.Time
	Seen    VolumeTime
	// Retain is the most that the task may retain it for.
	Retain time.Duration
	// WasOpen says that the file was open for writing when it was seen.
	WasOpen bool
}

// RetainTaskKey returns the key of a namespace's task with some number.
func RetainTaskKey(id NamespaceID, number uint64) Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemRetainTasks), Type: 1, A: uint64(id), B: number}
}

// Encode returns the item's value.
func (t *RetainTask) Encode() []byte {
	return make(encoder, 0, 40).uint(uint64(t.Ino)).uint(uint64(t.Version)).time(t.Ctime, time.Unix(0, 0)).
		uint(uint64(t.Seen)).uint(uint64(t.Retain)).bool(t.WasOpen)
}

// ParseRetainTask is the inverse of Encode.
func ParseRetainTask(p []byte) (RetainTask, error) {
	d := decoder{rest: p}
	t := RetainTask{
		Ino: Ino(d.uint()), Version: DataVersion(d.uint()), Ctime: d.time(time.Unix(0, 0)),
		Seen: d.volumeTime(), Retain: d.duration(), WasOpen: d.bool(),
	}
	return t, d.done("task of a namespace's retention")
}
