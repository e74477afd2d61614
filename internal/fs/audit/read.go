package audit

import (
	"bytes"
	"context"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/auditlog"
	"github.com/scout-archive/scout/internal/volume/format"
)

// pageBytes is about the most that Rows returns at once.
const pageBytes = 512 << 10

// A Page is some neighbouring entries of the log, as they are stored.
type Page struct {
	Rows []format.AuditRow
	// Head is the log's, from the same commit. More is set unless Rows reaches its end.
	Head format.AuditHead
	More bool
}

// Rows returns the entries that follow a number. It reads only what has been committed, so no
// crash can give one of those numbers to another entry. It waits for no lock.
func (l Log) Rows(ctx context.Context, after format.AuditNumber) (page Page, err error) {
	if !l.store.Features().Has(format.FeatureAudit) {
		return page, nil
	}
	err = l.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		value, _, err := snap.Get(format.ItemAudit.Key())
		if err != nil {
			return err
		}
		page = Page{}
		page.Head, err = format.ParseAuditHead(value)
		if err != nil {
			return err
		}
		first, size := (after + 1).Key(), 0
		return snap.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
			page.More = size >= pageBytes
			if !page.More {
				page.Rows = append(page.Rows, format.AuditRow{Number: format.AuditNumber(k.A), Value: bytes.Clone(value)})
				size += format.KeySize + len(value)
			}
			return !page.More, nil
		})
	})
	return page, err
}

// An Entry is one that has been read from the log.
type Entry struct {
	format.AuditEntry
	Number format.AuditNumber
	Digest format.AuditDigest
}

// Read passes every entry to each, oldest first. It verifies them as it goes, and
// tells broken of whatever is missing or altered. An error of either ends it.
func (l Log) Read(ctx context.Context, each func(Entry) error, broken func(fault string) error) error {
	var read format.AuditHead
	report := func(fault string) error {
		if fault == "" {
			return nil
		}
		return broken(fault)
	}
	for after := format.AuditNumber(0); ; {
		page, err := l.Rows(ctx, after)
		if err != nil {
			return err
		}
		for _, row := range page.Rows {
			after = row.Number
			e, fault, malformed := auditlog.Follow(&read, row)
			if malformed != nil {
				continue // it shows as missing, at the next
			}
			if err := report(fault); err != nil {
				return err
			}
			if err := each(Entry{AuditEntry: e, Number: row.Number, Digest: read.Digest}); err != nil {
				return err
			}
		}
		if !page.More {
			return report(auditlog.Break(&read, page.Head.Last+1, page.Head.Digest))
		}
	}
}
