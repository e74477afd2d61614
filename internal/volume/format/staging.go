package format

import (
	"math"
	"time"
)

// The items under ItemLists.
const (
	TypeList     Type = iota + 1 // list: a StageList
	TypeListPage                 // list, place after the page's last file: inodes
)

// MaxListPage is the most inodes in a TypeListPage item.
const MaxListPage = 1024

// A Stage is one user's request for a file to be brought online.
type Stage struct {
	UID uint32
	// Affinity is the same for the files of one object, so that their requests sort
	// together.
	Affinity uint32
	Ino      Ino
	// Bytes was offline at Since, when the request was made.
	Bytes uint64
	Since time.Time
	// Tries counts the failures, Cause explains the last, and Due is the time of the next try.
	Tries uint32
	Cause string
	Due   time.Time
}

// Failed reports whether a request has been given up. It then has no next try, and Since is when that happened.
func (s *Stage) Failed() bool { return s.Tries > 0 && s.Due.IsZero() }

// Key returns the item's key.
func (s *Stage) Key() Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemStages), A: uint64(s.UID)<<32 | uint64(s.Affinity), B: uint64(s.Ino)}
}

// StagesOf returns the first and last key that a user's requests can have.
func StagesOf(uid uint32) (first, last Key) {
	return (&Stage{UID: uid}).Key(), (&Stage{UID: uid, Affinity: math.MaxUint32, Ino: math.MaxUint64}).Key()
}

// Encode returns the item's value.
func (s *Stage) Encode() []byte {
	return make(encoder, 0, 24).uint(s.Bytes).millis(s.Since).uint(uint64(s.Tries)).string(s.Cause).millis(s.Due)
}

// ParseStage is the inverse of Encode.
func ParseStage(k Key, p []byte) (Stage, error) {
	d := decoder{rest: p}
	s := Stage{
		UID: uint32(k.A >> 32), Affinity: uint32(k.A), Ino: Ino(k.B),
		Bytes: d.uint(), Since: d.millis(), Tries: d.uint32(), Cause: d.string(), Due: d.millis(),
	}
	return s, d.done("request to stage")
}

// A StageList is files that a job will read in order.
type StageList struct {
	ID  uint64
	UID uint32
	// Ahead is how many files to keep staged.
	Ahead uint32
	// Idle is how long the reader may make no progress before the list is dropped.
	// Since is when the list was made, and Moved is when the reader last made
	// progress.
	Idle         time.Duration
	Since, Moved time.Time
	// Next is the place of the first of Count files that the reader has not reached.
	Next, Count uint64
	// Cause explains the last failure to stage one.
	Cause string
}

// ListKey returns the key of a TypeList item.
func ListKey(id uint64) Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemLists), Type: TypeList, A: id}
}

// ListPageKey returns the key of the page whose last file is just before a place.
func ListPageKey(id, end uint64) Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemLists), Type: TypeListPage, A: id, B: end}
}

// Encode returns the value of the TypeList item.
func (l *StageList) Encode() []byte {
	return encoder(nil).uint(uint64(l.UID)).uint(uint64(l.Ahead)).int(int64(l.Idle)).millis(l.Since).millis(l.Moved).
		uint(l.Next).uint(l.Count).string(l.Cause)
}

// ParseStageList is the inverse of Encode.
func ParseStageList(k Key, p []byte) (StageList, error) {
	d := decoder{rest: p}
	l := StageList{
		ID: k.A, UID: d.uint32(), Ahead: d.uint32(), Idle: time.Duration(d.int()), Since: d.millis(), Moved: d.millis(),
		Next: d.uint(), Count: d.uint(), Cause: d.string(),
	}
	d.require(l.Next <= l.Count)
	return l, d.done("list to stage")
}

// EncodeListPage returns the value of a TypeListPage item.
func EncodeListPage(inos []Ino) []byte {
	e := encoder(nil).uint(uint64(len(inos)))
	for _, ino := range inos {
		e = e.uint(uint64(ino))
	}
	return e
}

// ParseListPage is the inverse of EncodeListPage.
func ParseListPage(k Key, p []byte) (inos []Ino, err error) {
	d := decoder{rest: p}
	count := d.uint()
	d.require(count <= min(MaxListPage, k.B, uint64(len(d.rest))))
	for ; count > 0 && !d.bad; count-- {
		inos = append(inos, Ino(d.uint()))
	}
	return inos, d.done("page of a list to stage")
}

// ScheduleKey returns the key of a schedule's item under ItemSchedules.
func ScheduleKey(hash uint64) Key { return Key{Zone: ZoneVolume, ID: uint64(ItemSchedules), A: hash} }

// IsStaging reports whether an item is one of pre-staging's.
func (v VolumeItem) IsStaging() bool { return ItemStages <= v && v <= ItemSchedules }

// CheckStaging decodes such an item.
func CheckStaging(k Key, value []byte) (err error) {
	switch item := VolumeItem(k.ID); {
	case item == ItemStages && k.Type == 0:
		_, err = ParseStage(k, value)
	case item == ItemLists && k.Type == TypeList:
		_, err = ParseStageList(k, value)
	case item == ItemLists && k.Type == TypeListPage:
		_, err = ParseListPage(k, value)
	case item == ItemSchedules:
		_, err = ParseNumber(value)
	default:
		err = ErrMalformed
	}
	return err
}
