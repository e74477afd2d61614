package recovery

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"os"

	"go.etcd.io/bbolt"

	"github.com/scout-archive/scout/internal/volume/format"
)

// txnBytes bounds what the database holds in memory. It splits its nodes only at a commit.
const txnBytes = 4 << 20

// A table maps keys to rows. In all but objects and logs, a key starts with an inode number.
type table string

const (
	records table = "records" // format.BackupRecord
	entries table = "entries" // entry
	past    table = "past"    // the items of format.ZoneHistory, without the zone
	objects table = "objects" // the number of a listing, then format.Object
	logs    table = "logs"    // an object.AuditFrame
)

// scratch is a database in a temporary file with no name.
type scratch struct {
	db    *bbolt.DB
	txn   *bbolt.Tx
	bytes int
}

func newScratch() (*scratch, error) {
	f, err := os.CreateTemp("", "scout-recover")
	if err != nil {
		return nil, fmt.Errorf("%w; set TMPDIR to a folder with about 500 bytes free for each file", err)
	}
	defer os.Remove(f.Name())
	defer f.Close()
	s := &scratch{}
	s.db, err = bbolt.Open(f.Name(), 0o600, &bbolt.Options{NoSync: true, NoGrowSync: true, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType})
	if err != nil {
		return nil, err
	}
	s.txn, err = s.db.Begin(true)
	if err == nil {
		err = errors.Join(s.empty(records), s.empty(entries), s.empty(past), s.empty(objects), s.empty(logs))
	}
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *scratch) close() error {
	if s.txn != nil {
		_ = s.txn.Rollback() // it is closed already if a commit failed
	}
	return s.db.Close()
}

func (s *scratch) bucket(t table) *bbolt.Bucket { return s.txn.Bucket([]byte(t)) }

func (s *scratch) empty(t table) error {
	if s.bucket(t) != nil {
		if err := s.txn.DeleteBucket([]byte(t)); err != nil {
			return err
		}
	}
	_, err := s.txn.CreateBucket([]byte(t))
	return err
}

func inoKey(ino format.Ino) []byte { return binary.BigEndian.AppendUint64(nil, uint64(ino)) }

// put deletes for a nil row. It takes over both slices.
func (s *scratch) put(t table, key, row []byte) (err error) {
	if row == nil {
		err = s.bucket(t).Delete(key)
	} else {
		err = s.bucket(t).Put(key, row)
	}
	s.bytes += len(key) + len(row) + 256
	if err == nil && s.bytes > txnBytes {
		s.bytes = 0
		err = s.txn.Commit()
		if err == nil {
			s.txn, err = s.db.Begin(true)
		}
	}
	if err != nil {
		return fmt.Errorf("the temporary file: %w; set TMPDIR to a folder with more room", err)
	}
	return nil
}

// get returns a row, or nil. It is good until the next put.
func (s *scratch) get(t table, key []byte) []byte { return s.bucket(t).Get(key) }

// keys returns copies of an inode's keys.
func (s *scratch) keys(t table, ino format.Ino) (keys [][]byte) {
	prefix, cursor := inoKey(ino), s.bucket(t).Cursor()
	for key, _ := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, _ = cursor.Next() {
		keys = append(keys, bytes.Clone(key))
	}
	return keys
}

// rows returns an inode's rows, which are good until the next put.
func (s *scratch) rows(t table, ino format.Ino) (rows [][]byte) {
	prefix, cursor := inoKey(ino), s.bucket(t).Cursor()
	for key, row := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, row = cursor.Next() {
		rows = append(rows, row)
	}
	return rows
}

// inos yields the inodes that have rows.
func (s *scratch) inos(t table) iter.Seq[format.Ino] {
	return func(yield func(format.Ino) bool) {
		cursor := s.bucket(t).Cursor()
		for key, _ := cursor.First(); key != nil; {
			ino := format.Ino(binary.BigEndian.Uint64(key))
			if !yield(ino) || ino+1 == 0 {
				return
			}
			key, _ = cursor.Seek(inoKey(ino + 1))
		}
	}
}

// record returns nil for an inode that is not in the backup.
func (s *scratch) record(ino format.Ino) (*format.BackupRecord, error) {
	row := s.bucket(records).Get(inoKey(ino))
	if row == nil {
		return nil, nil
	}
	r, err := format.ParseBackupRecord(bytes.Clone(row))
	return &r, err
}
