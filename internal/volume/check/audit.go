package check

import (
	"time"

	"github.com/scout-archive/scout/internal/volume/auditlog"
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxLogged is how many problems the audit log lists for a repair.
const maxLogged = 20

func parseAuditItem(k format.Key, value []byte) (err error) {
	switch {
	case k == format.ItemAudit.Key():
		_, err = format.ParseAuditHead(value)
	case k.Type == format.TypeAuditEntry && k.A != 0 && k.B == 0:
		_, err = format.ParseAuditEntry(value)
	case k == format.AuditAllowanceKey(uint32(k.A)):
		_, err = format.ParseAuditAllowance(value)
	case k.Type <= format.TypeAuditAllowance:
		err = errStrayKey
	default:
		err = errUnknown
	}
	return err
}

// An auditCheck verifies that the entries of the audit log follow from each other, and end where its head says.
//
// No repair can mend a break, and none hides one: it moves the head's KnownBreaks past it,
// and from then on it is a note.
type auditCheck struct {
	draft    *draft.Draft
	findings *findings

	// stored is the head, which comes first in order, and read is what the entries so far add up to.
	stored, read format.AuditHead
}

func (c *auditCheck) visit(k format.Key, value []byte) {
	if k == format.ItemAudit.Key() {
		head, err := format.ParseAuditHead(value)
		if err == nil {
			c.stored = head
		}
	}
	row := format.AuditRow{Number: format.AuditNumber(k.A), Value: value}
	if k != row.Number.Key() || row.Number == 0 {
		return
	}
	_, fault, _ := auditlog.Follow(&c.read, row) // inodeCheck reports a row that does not decode
	c.report(fault, row.Number)
}

// report takes a break that comes before an entry.
func (c *auditCheck) report(fault string, before format.AuditNumber) {
	p := atVolume("the audit log: %s", fault)
	p.Note = before <= c.stored.KnownBreaks
	switch {
	case fault == "":
	case p.Note:
		c.findings.found(p)
	default:
		c.findings.fault(stageCounts, p, "record that in the log", func() {
			editAuditHead(c.draft, func(h *format.AuditHead) { h.KnownBreaks = max(h.KnownBreaks, before) })
		})
	}
}

func (c *auditCheck) finish() {
	if c.read.Last > 0 && !c.draft.Super.Features.Has(format.FeatureAudit) {
		c.findings.found(atVolume("there is an audit log, but %v", format.FeatureError{Missing: format.FeatureAudit}))
	}
	if c.read.Last <= c.stored.Last {
		c.report(auditlog.Break(&c.read, c.stored.Last+1, c.stored.Digest), c.stored.Last+1)
		return
	}
	// The next act would overwrite an entry.
	p := atVolume("the audit log has entries up to %d, but its head says %d", c.read.Last, c.stored.Last)
	c.findings.fault(stageCounts, p, "move the head", func() {
		editAuditHead(c.draft, func(h *format.AuditHead) {
			h.Last, h.Digest, h.UserBytes = c.read.Last, c.read.Digest, c.read.UserBytes
		})
	})
}

// editAuditHead is for a fix that follows stageItems, by when the head decodes or is gone.
func editAuditHead(d *draft.Draft, edit func(*format.AuditHead)) {
	value, _ := d.Get(format.ItemAudit.Key())
	head, _ := format.ParseAuditHead(value)
	edit(&head)
	d.Put(format.ItemAudit.Key(), head.Encode())
}

func (f *findings) keepForLog(p Problem) {
	if f.opts.Repair && len(f.first) < maxLogged {
		f.first = append(f.first, f.withPath(p).String())
	}
}

// recordRepair adds the repair's own entry to the draft, so that the two commit together.
func (c *checker) recordRepair() {
	if !c.draft.Super.Features.Has(format.FeatureAudit) {
		return
	}
	e := format.AuditEntry{
		Time: time.Now(), Actor: auditlog.Self(), Act: "check --repair",
		Summary: "repaired " + plural(uint64(c.findings.summary.Problems), "problem"), Details: c.findings.first,
	}
	editAuditHead(c.draft, func(h *format.AuditHead) { auditlog.Append(h, e, c.draft.Put) })
}
