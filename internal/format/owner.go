package format

import "time"

// An Owner is the value of ItemOwner: what the volume is to its repos. A volume
// that was not recovered has the superblock's archive id and epoch 1.
type Owner struct {
	Epoch   uint64
	Archive [16]byte
	// Drill marks a volume that may only read its repos.
	Drill bool
	// Unfinished is set while a recovery fills the volume.
	Unfinished bool
	// Doubt is when the catalogue may last have lost objects. What the repos hold
	// from before then is not garbage merely for being missing from it.
	Doubt time.Time
}

// Encode returns the item's value.
func (o *Owner) Encode() []byte {
	return encoder(nil).uint(o.Epoch).objectID(o.Archive).bool(o.Drill).bool(o.Unfinished).millis(o.Doubt)
}

// ParseOwner is the inverse of Encode. No bytes give the zero Owner.
func ParseOwner(p []byte) (Owner, error) {
	d := decoder{rest: p}
	o := Owner{Epoch: d.uint(), Archive: d.objectID(), Drill: d.bool(), Unfinished: d.bool(), Doubt: d.millis()}
	return o, d.done("owner of the archive")
}
