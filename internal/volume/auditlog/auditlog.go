// Package auditlog has the rules of the audit log that hold with or without a running node:
// how an entry is added, and how a reader can tell that none is missing or altered.
// Package audit records the acts of a node's callers.
//
// Entries are numbered under one lock, so their order depends on no clock. Each holds the
// digest of the one before, and the log's head holds that of the last. So whoever has noted
// an entry's digest elsewhere can later show that the log up to there is as it was.
package auditlog

import (
	"fmt"
	"strings"

	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// EntryDetails is about the most bytes of details in one entry.
	EntryDetails = 16 << 10
	// maxText is the longest summary or detail. It has room for a path.
	maxText = 8 << 10
)

// Append gives an entry the next number, passes its item to put, and moves the head on.
// The caller stores the head in the same commit. Details that do not fit go to further entries.
// It returns the number of the first.
func Append(head *format.AuditHead, e format.AuditEntry, put func(format.Key, []byte)) format.AuditNumber {
	first := head.Last + 1
	e.Summary = shorten(e.Summary)
	for rest, more := e.Details, true; more; more = len(rest) > 0 {
		e.Details, rest = Cut(rest, EntryDetails)
		e.Previous = head.Digest
		row := format.AuditRow{Number: head.Last + 1, Value: e.Encode()}
		put(row.Number.Key(), row.Value)
		Advance(head, row, &e)
		e.Outcome, e.Of, e.Summary = format.AuditContinued, first, ""
	}
	return first
}

// Advance makes a row, which holds an entry, the last of a head.
func Advance(head *format.AuditHead, row format.AuditRow, e *format.AuditEntry) {
	head.Last, head.Digest = row.Number, row.Digest()
	if e.Unprivileged {
		head.UserBytes += uint64(format.KeySize + len(row.Value))
	}
}

// Cut returns the first details that take up to about limit bytes, which is at least one, and the rest.
func Cut(details []string, limit int) (first, rest []string) {
	for size := 0; len(details) > 0 && size < limit; details = details[1:] {
		detail := shorten(details[0])
		first = append(first, detail)
		size += len(detail) + 1
	}
	return first, details
}

func shorten(text string) string {
	if len(text) <= maxText {
		return text
	}
	return strings.ToValidUTF8(text[:maxText-len("…")], "") + "…"
}

// Follow takes the next row that a reader meets, after those that head has been moved past. It
// returns the row's entry, and says what is wrong between the two, if anything is. If the row
// does not decode, it returns an error and leaves head as it is, so the row counts as missing.
func Follow(head *format.AuditHead, row format.AuditRow) (e format.AuditEntry, fault string, err error) {
	e, err = format.ParseAuditEntry(row.Value)
	if err != nil {
		return e, "", err
	}
	fault = Break(head, row.Number, e.Previous)
	Advance(head, row, &e)
	return e, fault, nil
}

// Break says what is wrong if something that names a number and a previous digest comes right after head; or else "".
func Break(head *format.AuditHead, next format.AuditNumber, previous format.AuditDigest) string {
	switch {
	case next == head.Last+2:
		return fmt.Sprintf("entry %d is missing", head.Last+1)
	case next > head.Last+2:
		return fmt.Sprintf("entries %d to %d are missing", head.Last+1, next-1)
	case previous != head.Digest:
		return fmt.Sprintf("entry %d is not as it was written", max(head.Last, 1))
	}
	return ""
}
