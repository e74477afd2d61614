package audit

import (
	"bytes"
	"context"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/auditlog"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Take empties the log of a volume that a recovery has marked unfinished, and returns what it
// held. The recovery must put that back with a Merger, after the log of the lost volume.
func (l Log) Take(ctx context.Context) (rows []format.AuditRow, err error) {
	err = l.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if _, err := lockHead(o); err != nil {
			return err
		}
		rows = nil
		first := format.AuditNumber(1).Key()
		err := o.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
			rows = append(rows, format.AuditRow{Number: format.AuditNumber(k.A), Value: bytes.Clone(value)})
			o.Delete(k)
			return true, nil
		})
		o.Delete(format.ItemAudit.Key())
		return err
	})
	return rows, err
}

// A Merger brings another log into this one, for a recovery.
//
// As far as the two agree, entries keep their numbers and digests. From the first entry in which they
// differ, the other's come after all of this one's, under new numbers. So neither loses any.
type Merger struct {
	log Log
	// fork is the other's first entry that differs, or 0. It and those after it move up by shift.
	fork, shift format.AuditNumber
}

// Merger returns one that has yet to be given any entry.
func (l Log) Merger() *Merger { return &Merger{log: l} }

// Add takes the other log's next entries.
func (m *Merger) Add(ctx context.Context, rows []format.AuditRow) error {
	const stepBytes = 256 << 10
	for len(rows) > 0 {
		count := 0
		for size := 0; count < len(rows) && size < stepBytes; count++ {
			size += format.KeySize + len(rows[count].Value)
		}
		var after Merger
		err := m.log.store.Do(ctx, node.Adding, func(o inode.Op) error {
			after = *m // the operation may run again
			return after.addStep(o, rows[:count])
		})
		if err != nil {
			return err
		}
		*m, rows = after, rows[count:]
	}
	return nil
}

func (m *Merger) addStep(o inode.Op, rows []format.AuditRow) error {
	head, err := lockHead(o)
	if err != nil {
		return err
	}
	for _, row := range rows {
		if err := m.addRow(o, &head, row); err != nil {
			return err
		}
	}
	o.Put(format.ItemAudit.Key(), head.Encode())
	return nil
}

// addRow passes over a row that does not decode, which then shows as missing.
func (m *Merger) addRow(o inode.Op, head *format.AuditHead, row format.AuditRow) error {
	if m.fork == 0 && row.Number <= head.Last {
		stored, ok, err := o.Get(row.Number.Key())
		if err != nil || ok && bytes.Equal(stored, row.Value) {
			return err
		}
		m.fork, m.shift = row.Number, head.Last+1-row.Number
	}
	if m.fork != 0 {
		m.renumber(o, head, row)
		return nil
	}
	_, fault, malformed := auditlog.Follow(head, row)
	if malformed == nil {
		o.Put(row.Number.Key(), bytes.Clone(row.Value))
	}
	if fault != "" {
		head.KnownBreaks = row.Number
	}
	return nil
}

func (m *Merger) renumber(o inode.Op, head *format.AuditHead, row format.AuditRow) {
	e, err := format.ParseAuditEntry(row.Value)
	if err != nil {
		return
	}
	if e.Of >= m.fork {
		e.Of += m.shift
	}
	auditlog.Append(head, e, o.Put)
}
