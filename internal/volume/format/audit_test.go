package format

import (
	"strings"
	"testing"
	"time"
)

var frozenDigest = "2001" + strings.Repeat("00", 31)

func FuzzParseAuditEntry(f *testing.F) {
	sample := AuditEntry{
		Previous: AuditDigest{1}, Time: time.Unix(0, 2),
		Actor: Actor{UID: 3, LoginUID: 4, User: "u", LoginUser: "l", Host: "h", Unprivileged: true},
		Act:   "a", Outcome: AuditFailed, Of: 5, Summary: "s", Details: []string{"d", ""},
	}
	frozen := frozenDigest + "02" + "03040175016c016801" + "016102050173" + "02016400"
	codec[AuditEntry]{sample, frozen, byPointer((*AuditEntry).Encode), ParseAuditEntry}.fuzz(f)
}

func FuzzParseAuditHead(f *testing.F) {
	sample := AuditHead{Last: 2, Digest: AuditDigest{1}, KnownBreaks: 3, UserBytes: 4, UsersShutOut: true}
	codec[AuditHead]{sample, "02" + frozenDigest + "030401", byPointer((*AuditHead).Encode), ParseAuditHead}.fuzz(f)
}

func FuzzParseAuditAllowance(f *testing.F) {
	codec[AuditAllowance]{AuditAllowance{Day: 2, Bytes: 3, ShutOut: true}, "020301", AuditAllowance.Encode, ParseAuditAllowance}.fuzz(f)
}
