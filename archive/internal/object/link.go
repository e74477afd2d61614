package object

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// A Link ends an object of a metadata backup. It gives the object's place in its
// chain, and says which data objects the volume knew of.
//
// Recovery needs that when it finds a file in a data object and not in the backup. If
// the volume knew of the object, the file was deleted. If it did not, the backup says
// nothing about the file, which must not be taken for deleted.
type Link struct {
	format.BackupLink
	// Repos names the repos in the volume's configuration.
	Repos []string
	// IncompleteBefore is copied from format.Owner. The volume may have lost the
	// records of objects that are older.
	IncompleteBefore time.Time
	// OnlyEncrypted is the name of the repo that the link was written to, if that held no plain
	// file data by then. A recovery does not believe any that it finds there.
	OnlyEncrypted string
	// AuditLast is the newest entry of the audit log that the chain has up to here, or 0.
	// AuditBytes is the length of this object's AuditFrame.
	AuditLast  format.AuditNumber
	AuditBytes int64
}

func (l *Link) encode() []byte {
	row, incompleteBefore := l.Encode(), uint64(0)
	if !l.IncompleteBefore.IsZero() {
		incompleteBefore = uint64(l.IncompleteBefore.UnixMilli())
	}
	p := append(binary.AppendUvarint(nil, uint64(len(row))), row...)
	p = binary.AppendUvarint(binary.AppendUvarint(p, incompleteBefore), uint64(len(l.Repos)))
	for _, name := range l.Repos {
		p = append(binary.AppendUvarint(p, uint64(len(name))), name...)
	}
	if l.OnlyEncrypted != "" || l.AuditLast != 0 {
		p = append(binary.AppendUvarint(p, uint64(len(l.OnlyEncrypted))), l.OnlyEncrypted...)
	}
	if l.AuditLast != 0 {
		p = binary.AppendUvarint(binary.AppendUvarint(p, uint64(l.AuditLast)), uint64(l.AuditBytes))
	}
	return p
}

func parseLink(p []byte) (*Link, error) {
	d := decoder{rest: p}
	chain, err := format.ParseBackupLink(d.take(d.upTo(MaxTable)))
	l := &Link{BackupLink: chain}
	if incompleteBefore := d.upTo(math.MaxInt64); incompleteBefore != 0 {
		l.IncompleteBefore = time.UnixMilli(int64(incompleteBefore))
	}
	for count := d.upTo(math.MaxUint16); count > 0 && !d.bad; count-- {
		l.Repos = append(l.Repos, string(d.take(d.upTo(MaxTable))))
	}
	if len(d.rest) > 0 {
		l.OnlyEncrypted = string(d.take(d.upTo(MaxTable)))
	}
	if len(d.rest) > 0 {
		l.AuditLast, l.AuditBytes = format.AuditNumber(d.upTo(math.MaxUint64)), int64(d.upTo(math.MaxUint32))
	}
	if err != nil || d.bad {
		return nil, ErrMalformed
	}
	return l, nil
}
