package format

// ObjectTotals count the objects of a repo that have a placement, those of the metadata backup included.
type ObjectTotals struct {
	Objects, Bytes, Held int64
	// An object is in one of these at most. One that is written off is lost, and has no reference.
	Degraded, Lost, WrittenOff int64
}

// Plus returns the sum.
func (t ObjectTotals) Plus(o ObjectTotals) ObjectTotals {
	return ObjectTotals{t.Objects + o.Objects, t.Bytes + o.Bytes, t.Held + o.Held, t.Degraded + o.Degraded, t.Lost + o.Lost, t.WrittenOff + o.WrittenOff}
}

// Minus returns the difference.
func (t ObjectTotals) Minus(o ObjectTotals) ObjectTotals {
	return ObjectTotals{t.Objects - o.Objects, t.Bytes - o.Bytes, t.Held - o.Held, t.Degraded - o.Degraded, t.Lost - o.Lost, t.WrittenOff - o.WrittenOff}
}

// Totals returns the totals of a repo that has only this object.
func (o *Object) Totals(referenced bool) ObjectTotals {
	if len(o.Placement) == 0 {
		return ObjectTotals{}
	}
	t := ObjectTotals{Objects: 1, Bytes: int64(o.Size)}
	if o.Held {
		t.Held = 1
	}
	switch {
	case o.Lost && !referenced:
		t.WrittenOff = 1
	case o.Lost:
		t.Lost = 1
	case o.Degraded:
		t.Degraded = 1
	}
	return t
}

// IndexedTotals returns what the record adds to its repo's TotalsShare items.
func (o *Object) IndexedTotals() ObjectTotals {
	if !o.Indexed {
		return ObjectTotals{}
	}
	return o.Totals(o.Live.Entries > 0)
}

// A TotalsShare is what some members have added to the totals of a repo's Indexed objects, less what they
// have taken away. The totals are the sum of the shares. A member changes only the share that its id picks,
// so agents do not pass a lock around. There is a fixed number of them, so none ever has to be merged.
type TotalsShare struct {
	Repo string
	ObjectTotals
}

// TotalsShares is how many shares a repo can have.
const TotalsShares = 31

// TotalsItem returns the id of the shares that a member changes. The ids are as far apart as the
// widest range of locks that a node is granted.
func TotalsItem(m MemberID) VolumeItem { return ItemTotals * VolumeItem(1+m%TotalsShares) }

// IsTotals reports whether the items with this id are shares.
func (v VolumeItem) IsTotals() bool {
	return v%ItemTotals == 0 && v >= TotalsItem(0) && v <= TotalsItem(TotalsShares-1)
}

// Encode returns the item's value.
func (s TotalsShare) Encode() []byte {
	return encoder(nil).string(s.Repo).int(s.Objects).int(s.Bytes).int(s.Held).int(s.Degraded).int(s.Lost).int(s.WrittenOff)
}

// ParseTotalsShare is the inverse of Encode.
func ParseTotalsShare(k Key, p []byte) (TotalsShare, error) {
	d := decoder{rest: p}
	s := TotalsShare{d.string(), ObjectTotals{d.int(), d.int(), d.int(), d.int(), d.int(), d.int()}}
	d.require(VolumeItem(k.ID).RepoKey(s.Repo) == k)
	return s, d.done("totals of a repo")
}
