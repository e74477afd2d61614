package backup

import (
	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An auditPart is the entries of the audit log that go into one object.
type auditPart struct {
	frame []byte
	// last is the newest entry that the chain then has. More is set if the log has later ones.
	last format.AuditNumber
	more bool
}

// readAudit gathers the entries that follow a number, until the log ends or they fill an object.
func (u *update) readAudit(after format.AuditNumber) (part auditPart, err error) {
	var rows []format.AuditRow
	part = auditPart{last: after, more: true}
	for size := 0; part.more && size < min(u.limits.Bytes, object.MaxAuditBytes/2); {
		page, err := u.catalog.Audit.Rows(u.ctx, part.last)
		if err != nil {
			return part, err
		}
		for _, row := range page.Rows {
			part.last = row.Number
			size += format.KeySize + len(row.Value)
		}
		rows, part.more = append(rows, page.Rows...), page.More
	}
	part.frame, err = object.AuditFrame(rows)
	return part, err
}
