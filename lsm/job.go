package lsm

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Job is a compaction that a Planner has chosen. Its outputs replace the inputs that it
// does not keep, all in one step. Send it to another host with Append and ParseJob.
//
// Each output carries its own Level and Order. They are those of the job, except that
// a job too large to do at once writes the rest of its upper inputs back at their old
// level.
type Job struct {
	// Inputs are the segments to merge, newest first.
	Inputs []Segment
	// Level is the level of the outputs.
	Level int
	// Order is that of the newest input, so that outputs in level 0 keep its rank.
	Order uint64

	move bool
	// Keys from split on stay in the level above. Nil means none do.
	split []byte
	// segmentBytes, if not zero, lowers the size of the outputs.
	segmentBytes uint64
	// bottom says that no older segment outside the job has a key in its span.
	bottom bool
}

// A Result is what Compact has made of a job.
type Result struct {
	// Outputs are the new segments. There are none if no item is left.
	Outputs []Segment
	// Kept names the inputs that had nothing to be merged with. They stay in the manifest
	// as they are, and their blocks must not be freed.
	Kept []SegmentID
}

// IsMove reports whether the job needs no I/O. The owner of the manifest then only
// sets the level of the one input to Level, and does not call Compact.
func (j Job) IsMove() bool { return j.move }

// Blocks returns the size of the inputs. The outputs are smaller, or, if little
// is dropped, a few percent and two blocks for each output larger.
func (j Job) Blocks() (blocks uint64) {
	for _, s := range j.Inputs {
		blocks += s.blocks()
	}
	return blocks
}

func (j Job) span() keyRange {
	keys := j.Inputs[0].keys()
	for _, s := range j.Inputs[1:] {
		keys = keys.cover(s.keys())
	}
	return keys
}

// Append appends the encoding of j.
func (j Job) Append(b []byte) []byte {
	b = append(b, byte(j.Level), boolByte(j.move), boolByte(j.bottom))
	b = appendUint64s(b, j.Order, j.segmentBytes, uint64(len(j.Inputs)))
	b = appendKey(b, j.split)
	var record []byte
	for _, s := range j.Inputs {
		record = s.Append(record[:0])
		b = append(binary.LittleEndian.AppendUint16(b, uint16(len(record))), record...)
	}
	return b
}

// ParseJob decodes a job. The result does not point into b.
func ParseJob(b []byte) (Job, error) {
	d := decoder{rest: b}
	j := Job{Level: d.uint8(), move: d.uint8() != 0, bottom: d.uint8() != 0, Order: d.uint64(), segmentBytes: d.uint64()}
	inputs := d.uint64()
	j.split = d.key()
	for ; inputs > 0 && !d.bad; inputs-- {
		s, err := ParseSegment(d.take(d.uint16()))
		if err != nil {
			return Job{}, fmt.Errorf("compaction job: %w", err)
		}
		j.Inputs = append(j.Inputs, s)
	}
	if d.bad || !j.valid() {
		return Job{}, errors.New("compaction job: cut short or malformed")
	}
	return j, nil
}

func (j Job) valid() bool {
	return len(j.Inputs) > 0 && j.Level <= lastLevel &&
		(j.split == nil || j.Level > 0) && (!j.move || len(j.Inputs) == 1)
}
