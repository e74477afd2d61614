package format

import "time"

// An ArchiveOwner is the value of ItemArchiveOwner: the identity under which the
// volume uses its repos. A volume that was not recovered has the superblock's archive
// id and epoch 1.
type ArchiveOwner struct {
	Epoch   uint64
	Archive [16]byte
	// Drill marks a volume that may only read its repos.
	Drill bool
	// Unfinished is set while a recovery fills the volume.
	Unfinished bool
	// IncompleteBefore is when the catalogue may last have lost records of objects. An
	// object from before then is not garbage merely because the catalogue lacks it.
	IncompleteBefore time.Time
	// Gap is set if the volume comes from a recovery that could not read everything.
	Gap RecoveryGap
}

// A RecoveryGap describes a recovery that could not read everything. The zero value
// means that there was none.
type RecoveryGap struct {
	// Base is the horizon of the metadata backup that the recovery used; 0 if it had
	// none.
	Base Seq
	// Finished is the volume's last sequence number when the recovery ended; 0 if a
	// person chose the metadata backup.
	Finished Seq
}

// gap ends a row.
func (e encoder) gap(g RecoveryGap) encoder {
	return e.unlessZero(encoder(nil).uint(uint64(g.Base)).uint(uint64(g.Finished)))
}

func (d *decoder) gap() RecoveryGap { return RecoveryGap{Base: Seq(d.uint()), Finished: Seq(d.uint())} }

// Encode returns the item's value.
func (o *ArchiveOwner) Encode() []byte {
	return encoder(nil).uint(o.Epoch).objectID(o.Archive).bool(o.Drill).bool(o.Unfinished).millis(o.IncompleteBefore).gap(o.Gap)
}

// ParseArchiveOwner is the inverse of Encode. No bytes give the zero value.
func ParseArchiveOwner(p []byte) (ArchiveOwner, error) {
	d := decoder{rest: p}
	o := ArchiveOwner{Epoch: d.uint(), Archive: d.objectID(), Drill: d.bool(), Unfinished: d.bool(), IncompleteBefore: d.millis(), Gap: d.gap()}
	return o, d.done("owner of the archive")
}
