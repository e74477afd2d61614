package fixity

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/digest"
)

// A judgement is what the readings of one file add up to.
type judgement struct {
	file   *file
	result *agentpb.Examination
	// sums is those of the places that have the right bytes, if any has.
	sums digest.Sums
	// replaceable is the problems of the copies that have other bytes than the stored sums, while some place has the right ones.
	replaceable []*agentpb.Problem
}

func judge(f *file, readings []*reading) *judgement {
	j := &judgement{file: f, result: &agentpb.Examination{}}
	want, source := reference(f, readings)
	for _, r := range readings {
		if r.err == nil && !r.sums.Conflicts(want) {
			j.sums = r.sums
		}
	}
	for _, r := range readings {
		switch {
		case r.err != nil && r.damaged:
			j.add(agentpb.Problem_DAMAGED, r.place, r.err.Error())
		case r.err != nil:
			j.add(agentpb.Problem_UNREADABLE, r.place, r.err.Error())
		case r.sums.Conflicts(want):
			j.addWrong(r, source)
		case r.warning != "":
			j.add(agentpb.Problem_WARNING, r.place, r.warning)
		}
	}
	j.checkClaims()
	j.result.Sums = j.sums.ByName()
	return j
}

// reference returns the sums that every place should have, and says where they are from. For a file with
// none stored, they are those of a place that agrees with the manifest, or else those of its oldest copy.
func reference(f *file, readings []*reading) (sums digest.Sums, source string) {
	read := slices.DeleteFunc(slices.Clone(readings), func(r *reading) bool { return r.err != nil })
	if f.Sums != "" || len(read) == 0 {
		return f.Sums, "the stored sum"
	}
	for _, r := range read {
		if len(f.claims) > 0 && f.claims[0].Matches(r.sums) {
			return r.sums, "the manifest"
		}
	}
	return read[0].sums, "the copy in " + read[0].place
}

func (j *judgement) add(kind agentpb.Problem_Kind, place, text string) *agentpb.Problem {
	p := &agentpb.Problem{Kind: kind, Place: place, Text: rpc.NewError(errors.New(text)).Shorten(maxText).Text}
	j.result.Problems = append(j.result.Problems, p)
	return p
}

// addWrong is for a place whose checksums hold, and whose bytes are not the file's all the same.
func (j *judgement) addWrong(r *reading, source string) {
	p := j.add(agentpb.Problem_DAMAGED, r.place, "its bytes differ from "+source)
	switch {
	case j.sums == "" || r.place == copies.OutsideCopy.Repo:
	case r.place == agentpb.OnlinePlace:
		p.Text += "; to read a sound copy instead, run scoutctl release"
	case j.file.Sums != "" && j.file.Base == 0:
		j.replaceable = append(j.replaceable, p)
	}
}

func (j *judgement) checkClaims() {
	switch {
	case !j.file.isHashable() && len(j.file.claims) > 0:
		j.add(agentpb.Problem_UNREADABLE, "", errTooSparse.Error())
	case !j.file.isHashable():
		j.add(agentpb.Problem_WARNING, "", "only the checksums of its data were checked, since "+errTooSparse.Error())
	case j.sums == "": // no place could supply it, which is a problem already
	default:
		for _, claim := range j.file.claims {
			if !claim.Matches(j.sums) {
				j.add(agentpb.Problem_MISMATCH, "", fmt.Sprintf("the manifest has %x, and the file has %s", claim.Sum, describe(j.sums.Only(claim.Algorithms))))
			}
		}
	}
}

func describe(sums digest.Sums) string {
	var each []string
	for a := range sums.Algorithms().Each() {
		each = append(each, a.String()+" "+sums.Hex(a))
	}
	return strings.Join(each, " and ")
}
