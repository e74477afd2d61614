package format

import (
	"encoding/binary"
	"math"
	"time"

	"github.com/zeebo/blake3"
)

// The items under ItemAudit, with the meaning of the key's A.
const (
	TypeAuditHead      Type = iota
	TypeAuditEntry          // its AuditNumber
	TypeAuditAllowance      // a uid
)

// An AuditNumber is the place of an entry in the audit log. They count from 1, with no gaps.
type AuditNumber uint64

// Key returns the key of the entry.
func (n AuditNumber) Key() Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemAudit), Type: TypeAuditEntry, A: uint64(n)}
}

// An AuditDigest stands for an entry, and through that entry's Previous for all before it.
type AuditDigest [32]byte

// An AuditRow is an entry as it is stored. Digests are of these bytes, so a copy must keep them as they are.
type AuditRow struct {
	Number AuditNumber
	Value  []byte
}

// Digest returns the BLAKE3 of the number and the value.
func (r AuditRow) Digest() AuditDigest {
	return blake3.Sum256(append(binary.BigEndian.AppendUint64(nil, uint64(r.Number)), r.Value...))
}

// An AuditOutcome says what an entry records of its act.
type AuditOutcome uint8

// The outcomes.
const (
	AuditDone      AuditOutcome = iota
	AuditBegun                  // a later entry has the outcome, unless the act was cut off
	AuditFailed                 // some of it may have been done
	AuditRefused                // none of it was done
	AuditContinued              // the entry only has more of an earlier one's details
)

var auditOutcomes = []string{"done", "begun", "failed", "refused", "continued"}

func (o AuditOutcome) String() string {
	if int(o) >= len(auditOutcomes) {
		return "unknown"
	}
	return auditOutcomes[o]
}

// NoLogin is the login uid of a process that has none, as in /proc.
const NoLogin = math.MaxUint32

// An Actor is who has done an act.
type Actor struct {
	UID uint32
	// LoginUID is that of the session, which su and sudo leave as it is; or NoLogin.
	LoginUID uint32
	// User and LoginUser are what the host called those two, if it knew them.
	User, LoginUser string
	Host            string
	// Unprivileged is set unless the actor administers the volume.
	Unprivileged bool
}

// An AuditEntry is the value of a TypeAuditEntry item.
type AuditEntry struct {
	// Previous is the digest of the entry before; zero in the first.
	Previous AuditDigest
	// Time is by the clock of the actor's host, and so may be before that of an earlier entry.
	Time time.Time
	Actor
	// Act is the words of a command, such as "repo gc".
	Act     string
	Outcome AuditOutcome
	// Of is the entry that this one ends or continues, or 0.
	Of      AuditNumber
	Summary string
	Details []string
}

// Encode returns the item's value.
func (a *AuditEntry) Encode() []byte {
	e := encoder(nil).bytes(a.Previous[:]).nanos(a.Time).
		uint(uint64(a.UID)).uint(uint64(a.LoginUID)).string(a.User).string(a.LoginUser).string(a.Host).bool(a.Unprivileged).
		string(a.Act).uint(uint64(a.Outcome)).uint(uint64(a.Of)).string(a.Summary).uint(uint64(len(a.Details)))
	for _, detail := range a.Details {
		e = e.string(detail)
	}
	return e
}

// ParseAuditEntry is the inverse of Encode.
func ParseAuditEntry(p []byte) (a AuditEntry, err error) {
	d := decoder{rest: p}
	d.fixed(a.Previous[:])
	a.Time = d.nanos()
	a.Actor = Actor{UID: d.uint32(), LoginUID: d.uint32(), User: d.string(), LoginUser: d.string(), Host: d.string(), Unprivileged: d.bool()}
	a.Act = d.string()
	outcome := d.uint()
	d.require(a.Act != "" && outcome <= math.MaxUint8)
	a.Outcome, a.Of, a.Summary = AuditOutcome(outcome), AuditNumber(d.uint()), d.string()
	for range d.count() {
		a.Details = append(a.Details, d.string())
	}
	return a, d.done("entry of the audit log")
}

// An AuditHead is the value of the item ItemAudit. The zero AuditHead is that of an empty log.
type AuditHead struct {
	Last   AuditNumber
	Digest AuditDigest // of entry Last
	// KnownBreaks is the entry up to which a repair or a recovery has met whatever is missing or altered.
	KnownBreaks AuditNumber
	// UserBytes is the size of the entries of unprivileged actors. UsersShutOut says that an entry tells of its limit.
	UserBytes    uint64
	UsersShutOut bool
}

// Encode returns the item's value.
func (h *AuditHead) Encode() []byte {
	return encoder(nil).uint(uint64(h.Last)).bytes(h.Digest[:]).uint(uint64(h.KnownBreaks)).uint(h.UserBytes).bool(h.UsersShutOut)
}

// ParseAuditHead is the inverse of Encode. No bytes mean an empty log.
func ParseAuditHead(p []byte) (h AuditHead, err error) {
	if len(p) == 0 {
		return h, nil
	}
	d := decoder{rest: p}
	h.Last = AuditNumber(d.uint())
	d.fixed(h.Digest[:])
	h.KnownBreaks, h.UserBytes, h.UsersShutOut = AuditNumber(d.uint()), d.uint(), d.bool()
	return h, d.done("head of the audit log")
}

// An AuditAllowance is the value of a TypeAuditAllowance item: what one unprivileged user has added to the log in a day.
type AuditAllowance struct {
	// Day counts from 1970, in UTC.
	Day, Bytes uint64
	// ShutOut says that an entry tells of the user's limit.
	ShutOut bool
}

// AuditAllowanceKey returns the key of a user's AuditAllowance.
func AuditAllowanceKey(uid uint32) Key {
	return Key{Zone: ZoneVolume, ID: uint64(ItemAudit), Type: TypeAuditAllowance, A: uint64(uid)}
}

// Encode returns the item's value.
func (a AuditAllowance) Encode() []byte {
	return encoder(nil).uint(a.Day).uint(a.Bytes).bool(a.ShutOut)
}

// ParseAuditAllowance is the inverse of Encode.
func ParseAuditAllowance(p []byte) (AuditAllowance, error) {
	d := decoder{rest: p}
	a := AuditAllowance{Day: d.uint(), Bytes: d.uint(), ShutOut: d.bool()}
	return a, d.done("allowance in the audit log")
}
