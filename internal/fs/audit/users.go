package audit

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/auditlog"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Entries are never removed, so these bound what unprivileged users can add.
const (
	// userDetails is about the most bytes of details in one of their entries.
	userDetails = 4 << 10
	// dailyBytes is for each user. It keeps one from using up the share of all.
	dailyBytes = 256 << 10
	// usersShare is for all of them together and for ever: one part in this many of the metadata region.
	usersShare = 32

	secondsADay = 24 * 60 * 60
)

// LimitAct is the act of the entry which says that later ones are left out.
const LimitAct = "audit limit"

// recordForUser is record for an unprivileged actor. It never uses the reserve.
func (l Log) recordForUser(ctx context.Context, e format.AuditEntry) (number format.AuditNumber, err error) {
	meta, _, err := l.store.Node.Usage(ctx)
	if err != nil {
		return 0, err
	}
	var rest []string
	e.Details, rest = auditlog.Cut(e.Details, userDetails)
	if len(rest) > 0 {
		e.Details = append(e.Details, fmt.Sprintf("and %d more", len(rest)))
	}
	err = l.store.Do(ctx, node.Adding, func(o inode.Op) (err error) {
		number, err = appendForUser(o, e, meta.GetTotal()*blockdev.BlockSize/usersShare)
		return err
	})
	if err != nil {
		return 0, err
	}
	return number, l.store.Node.Commits.Sync(ctx)
}

func appendForUser(o inode.Op, e format.AuditEntry, allUsersBytes uint64) (format.AuditNumber, error) {
	head, err := lockHead(o)
	if err != nil {
		return 0, err
	}
	e.Time = o.Store.Clock.Wall()
	used, err := readAllowance(o, e.UID, uint64(max(e.Time.Unix(), 0))/secondsADay)
	if err != nil {
		return 0, err
	}
	limit := ""
	switch {
	case e.Of != 0: // an act that has its first entry gets its last
	case head.UserBytes >= allUsersBytes && head.UsersShutOut:
		return 0, nil
	case head.UserBytes >= allUsersBytes:
		head.UsersShutOut = true
		limit = "acts of ordinary users fill their share of the log, and are left out until the metadata region grows"
	case used.ShutOut:
		return 0, nil
	case used.Bytes >= dailyBytes:
		used.ShutOut = true
		limit = "this user's further acts are left out until midnight, UTC"
	default:
		head.UsersShutOut = false
	}
	if limit != "" {
		e = format.AuditEntry{Time: e.Time, Actor: e.Actor, Act: LimitAct, Summary: limit}
	}
	before := head.UserBytes
	number := auditlog.Append(&head, e, o.Put)
	used.Bytes += head.UserBytes - before
	o.Put(format.AuditAllowanceKey(e.UID), used.Encode())
	o.Put(format.ItemAudit.Key(), head.Encode())
	if limit != "" {
		return 0, nil
	}
	return number, nil
}

// readAllowance returns what a user has added on a day.
func readAllowance(o inode.Op, uid uint32, day uint64) (format.AuditAllowance, error) {
	value, _, err := o.Get(format.AuditAllowanceKey(uid))
	if err != nil {
		return format.AuditAllowance{}, err
	}
	used, err := format.ParseAuditAllowance(value)
	if used.Day != day {
		used = format.AuditAllowance{Day: day}
	}
	return used, err
}
