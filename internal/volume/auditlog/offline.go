package auditlog

import (
	"fmt"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// Offline returns the items that add an entry of this process to the log of a volume on which no
// node runs, and the entry's number. It reads the log's head with get.
func Offline(e format.AuditEntry, get func(format.Key) ([]byte, error)) (items []lsm.Item, number format.AuditNumber, err error) {
	value, err := get(format.ItemAudit.Key())
	var head format.AuditHead
	if err == nil {
		head, err = format.ParseAuditHead(value)
	}
	if err != nil {
		return nil, 0, fmt.Errorf("read the audit log: %w; run scoutctl check", err)
	}
	put := func(k format.Key, value []byte) { items = append(items, lsm.Item{Key: k.Bytes(), Value: value}) }
	e.Time, e.Actor = time.Now(), Self()
	number = Append(&head, e, put)
	put(format.ItemAudit.Key(), head.Encode())
	return items, number, nil
}
