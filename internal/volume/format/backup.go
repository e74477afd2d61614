package format

import "time"

// A MetadataBackup is the value of an item under ItemMetadataBackups. It says how far
// the copy of the volume's metadata in one repo has come.
type MetadataBackup struct {
	Repo string
	// Current can rebuild the volume. Next, if it is begun, will replace it.
	Current, Next BackupChain
}

// A BackupChain is a list of objects, each of which names the one before. The first
// ones hold a full image of the metadata, and the rest hold the changes since. The
// zero BackupChain has no objects.
type BackupChain struct {
	First, Last ObjectID
	// Position is how far it has followed the index of changes, and Began is
	// when it started. Round is that of the agent's cursor then.
	Position
	Began Seq
	Round uint64
	// Horizon is the last Seq at which the chain had caught up, so that it holds the
	// metadata as it was then. Stored is that moment by the clock.
	Horizon Seq
	Stored  time.Time
	// Behind is set if the chain had not caught up by the end of Last.
	Behind bool
	// ImageCost weighs the objects up to the first horizon, and ChangesCost those
	// after.
	ImageCost, ChangesCost uint64
	// Broken is set once one of its objects is lost.
	Broken bool
	// Key is the one that was current when it was begun; zero in a plain repo.
	Key KeyID
	// Clock is the volume's clock as the chain has it, or 0.
	Clock VolumeTime
	// AuditLast is the newest entry of the audit log that it has.
	AuditLast AuditNumber
	// NextPast is the key from which an image has yet to copy the history, or zero.
	NextPast Key
}

// Key returns the item's key.
func (b *MetadataBackup) Key() Key { return ItemMetadataBackups.RepoKey(b.Repo) }

// Encode returns the item's value.
func (b *MetadataBackup) Encode() []byte {
	return encoder(nil).string(b.Repo).bytes(b.Current.encode()).bytes(b.Next.encode())
}

func (c *BackupChain) encode() []byte {
	later := encoder(nil).keyID(c.Key).uint(uint64(c.Clock)).uint(uint64(c.AuditLast)).key(c.NextPast)
	return encoder(nil).objectID(c.First).objectID(c.Last).uint(uint64(c.Seq)).uint(uint64(c.Ino)).uint(uint64(c.Began)).uint(c.Round).
		uint(uint64(c.Horizon)).millis(c.Stored).bool(c.Behind).uint(c.ImageCost).uint(c.ChangesCost).bool(c.Broken).
		unlessZero(later)
}

// ParseMetadataBackup is the inverse of Encode.
func ParseMetadataBackup(p []byte) (MetadataBackup, error) {
	d := decoder{rest: p}
	b := MetadataBackup{Repo: d.string(), Current: d.chain(), Next: d.chain()}
	return b, d.done("state of a stored namespace")
}

func (d *decoder) chain() BackupChain {
	row := decoder{rest: d.bytes()}
	c := BackupChain{
		First: row.objectID(), Last: row.objectID(), Position: Position{Seq(row.uint()), Ino(row.uint())}, Began: Seq(row.uint()), Round: row.uint(),
		Horizon: Seq(row.uint()), Stored: row.millis(), Behind: row.bool(), ImageCost: row.uint(), ChangesCost: row.uint(), Broken: row.bool(),
		Key: row.keyID(), Clock: row.volumeTime(), AuditLast: AuditNumber(row.uint()), NextPast: row.key(),
	}
	d.require(!row.bad)
	return c
}

// A BackupLink ends each object of a BackupChain.
type BackupLink struct {
	Volume [16]byte
	Epoch  uint64
	// Previous is zero in the first object.
	Previous ObjectID
	// Horizon is set if the chain up to here is the whole of the metadata as it was at that Seq.
	Horizon Seq
	// Gap is that of the volume's ArchiveOwner.
	Gap RecoveryGap
	// Clock is the volume's, from no earlier than the records.
	Clock VolumeClock
}

// Encode returns the link's row.
func (l *BackupLink) Encode() []byte {
	e := encoder(nil).bytes(l.Volume[:]).uint(l.Epoch).objectID(l.Previous).uint(uint64(l.Horizon))
	if !l.Clock.Started() {
		return e.gap(l.Gap)
	}
	return e.uint(uint64(l.Gap.Base)).uint(uint64(l.Gap.Finished)).bytes(l.Clock.Encode())
}

// ParseBackupLink is the inverse of Encode.
func ParseBackupLink(p []byte) (l BackupLink, err error) {
	d := decoder{rest: p}
	d.fixed(l.Volume[:])
	l.Epoch, l.Previous, l.Horizon, l.Gap = d.uint(), d.objectID(), Seq(d.uint()), d.gap()
	l.Clock, err = ParseVolumeClock(d.bytes())
	d.require(err == nil)
	return l, d.done("link of a stored namespace")
}
