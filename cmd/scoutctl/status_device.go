package main

import (
	"fmt"
	"strings"

	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// deviceData is what is recorded about the file data on the device.
type deviceData struct {
	// Checksums is "off" on a volume that has not been upgraded, "adding" after that, and then "on".
	Checksums string `json:"checksums"`
	// These two are for "adding". Uncompared data has a copy that could not be read, or found no metadata space.
	Upgraded   uint64 `json:"upgraded_bytes"`
	Uncompared uint64 `json:"uncompared_bytes"`
	Unsettled  uint64 `json:"unsettled_bytes"`

	DamagedFiles uint64 `json:"damaged_files"`
	DamagedBytes uint64 `json:"damaged_bytes"`
	// AtLeast means that there are too many files to count.
	AtLeast bool `json:"at_least"`

	Scrubbed   moment `json:"scrubbed,omitzero"`
	ScrubBegan moment `json:"scrub_began,omitzero"`
	ScrubBytes uint64 `json:"scrub_bytes"`
}

const checksumsOff, checksumsAdding, checksumsOn = "off", "adding", "on"

func newDeviceData(a *controlpb.ArchiveView) *deviceData {
	d := a.GetDevice()
	if d == nil {
		if a == nil || a.Error != "" {
			return nil
		}
		return &deviceData{Checksums: checksumsOff}
	}
	out := &deviceData{
		Checksums: checksumsOn, Upgraded: d.UpgradedBytes, Uncompared: d.UncomparedBytes, Unsettled: d.UnsettledBytes,
		DamagedFiles: d.DamagedFiles, DamagedBytes: d.DamagedBytes, AtLeast: d.Capped,
		Scrubbed: newMoment(d.Scrubbed), ScrubBegan: newMoment(d.ScrubBegan), ScrubBytes: d.ScrubBytes,
	}
	if d.Upgrading {
		out.Checksums = checksumsAdding
	}
	return out
}

func (s *status) deviceFacts(columns int) []string {
	if s.Device == nil {
		return nil
	}
	return fact("", s.Device.describe(s.Data.Total-s.Data.Free), columns)
}

// describe takes the bytes that are in use on the device.
func (d *deviceData) describe(used uint64) string {
	var facts []string
	switch d.Checksums {
	case checksumsOff:
		return cli.Yellow.Of("no checksums") + "; stop all nodes, and run scoutctl upgrade"
	case checksumsAdding:
		facts = append(facts, fmt.Sprintf("adding checksums: %s of about %s done", cli.Bytes(d.Upgraded-min(d.Upgraded, d.Uncompared)), cli.Bytes(max(used, d.Upgraded))))
	default:
		facts = append(facts, "checksummed")
	}
	if d.Uncompared > 0 {
		facts = append(facts, cli.Bytes(d.Uncompared)+" waits for readable copies, or for metadata space")
	}
	if d.Unsettled > 0 {
		facts = append(facts, cli.Bytes(d.Unsettled)+" unverified since a node failed")
	}
	if d.DamagedFiles > 0 {
		facts = append(facts, cli.Red.Of(cli.Bytes(d.DamagedBytes)+" damaged"))
	}
	switch {
	case !d.ScrubBegan.IsZero():
		facts = append(facts, "a scrub has read "+cli.Bytes(d.ScrubBytes))
	case !d.Scrubbed.IsZero():
		facts = append(facts, "scrubbed "+ago(d.Scrubbed))
	default:
		facts = append(facts, "never scrubbed")
	}
	return strings.Join(facts, "; ")
}
