package main

import (
	"fmt"
	"time"

	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// notableLag is the least difference between the volume's clock and the leader's that status mentions.
const notableLag = seconds(time.Minute / time.Second)

// volumeClock is the part of the status of a volume that uses retention.
type volumeClock struct {
	Time moment `json:"time"`
	// Lag is negative if the leader's host has had its clock set back.
	Lag           seconds  `json:"lag_seconds"`
	Keep          seconds  `json:"trash_keep_seconds"`
	ShorterKeep   *seconds `json:"shorter_keep_seconds,omitempty"`
	ShorterKeepAt moment   `json:"shorter_keep_at,omitzero"`
}

func newVolumeClock(in *controlpb.VolumeClock) *volumeClock {
	if in == nil {
		return nil
	}
	c := &volumeClock{Time: newMoment(in.Time), Lag: newSeconds(in.Lag.AsDuration()), Keep: newSeconds(in.Keep.AsDuration())}
	if in.ShorterAt != nil {
		c.ShorterKeep, c.ShorterKeepAt = new(newSeconds(in.ShorterKeep.AsDuration())), newMoment(in.ShorterAt)
	}
	return c
}

// facts says only what a reader would not expect. The clock may be nil.
func (c *volumeClock) facts(columns int) (lines []string) {
	switch {
	case c == nil:
		return nil
	case c.Lag >= notableLag:
		lines = fact("clock", fmt.Sprintf("the volume's is %s behind the leader's, so retention and the trash may end that much later", c.Lag), columns)
	case c.Lag <= -notableLag:
		lines = fact("clock", fmt.Sprintf("the volume's is %s ahead of the leader's, and stands still meanwhile", -c.Lag), columns)
	}
	if c.ShorterKeep != nil {
		text := fmt.Sprintf("keep is still %s, and becomes %s at %s", c.Keep, *c.ShorterKeep, c.ShorterKeepAt)
		lines = append(lines, fact("trash", text, columns)...)
	}
	return lines
}
