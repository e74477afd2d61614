package admin

import (
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/fs/query/search"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

// EncodeFilter returns a filter as the Find of a Service takes it.
func EncodeFilter(f *query.Filter) *controlpb.Filter {
	a, r := &f.Archive, &f.Retention
	return &controlpb.Filter{
		Sizes:  convertEach(f.Sizes, func(s search.Sizes) *controlpb.SizeRange { return &controlpb.SizeRange{Min: s.Min, Max: s.Max} }),
		Mtimes: convertEach(f.Mtimes, encodeTimes),
		Names:  convertEach(f.Names, func(g search.Glob) *controlpb.Glob { return &controlpb.Glob{Pattern: g.Pattern, Bytes: g.Bytes} }),
		Xattrs: convertEach(f.Xattrs, func(x query.XattrTest) *controlpb.XattrTest {
			return &controlpb.XattrTest{Name: x.Name, Value: x.Value, HasValue: x.HasValue}
		}),
		Copies: convertEach(a.Copies, func(c search.Counts) *controlpb.CountRange {
			return &controlpb.CountRange{Min: int64(c.Min), Max: int64(c.Max)}
		}),
		Types: rpc.Numbers[uint32](f.Types), States: words[string](f.States), Uids: f.UIDs, Gids: f.GIDs,
		Damages: words[string](a.Damages), Repos: a.Repos,
		Lost: a.Lost, Pinned: a.Pinned, Unpinned: a.Unpinned, NoRule: a.NoRule,
		Retained: r.Retained, Unretained: r.Unretained, Held: r.Held, Unheld: r.Unheld, RetentionEnded: r.Ended,
		Sums: convertEach(f.Fixity.Sums, encodeClaim), NoSum: f.Fixity.NoSum,
		Verified: convertEach(f.Fixity.Verified, encodeTimes), NeverVerified: f.Fixity.NeverVerified, UnverifiedSince: rpc.Timestamp(f.Fixity.UnverifiedSince),
		MinDepth: uint32(f.MinDepth), Depths: uint32(f.Depths),
	}
}

func decodeFilter(f *controlpb.Filter) query.Filter {
	if f == nil {
		return query.Filter{}
	}
	return query.Filter{
		Sizes:  convertEach(f.Sizes, func(s *controlpb.SizeRange) search.Sizes { return search.Sizes{Min: s.Min, Max: s.Max} }),
		Mtimes: convertEach(f.Mtimes, decodeTimes),
		Names:  convertEach(f.Names, func(g *controlpb.Glob) search.Glob { return search.Glob{Pattern: g.Pattern, Bytes: g.Bytes} }),
		Xattrs: convertEach(f.Xattrs, func(x *controlpb.XattrTest) query.XattrTest {
			return query.XattrTest{Name: x.Name, Value: x.Value, HasValue: x.HasValue}
		}),
		Types: rpc.Numbers[format.FileType](f.Types), States: words[inode.State](f.States), UIDs: f.Uids, GIDs: f.Gids,
		Archive: query.ArchiveTests{
			Copies: convertEach(f.Copies, func(c *controlpb.CountRange) search.Counts {
				return search.Counts{Min: int(c.Min), Max: int(c.Max)}
			}),
			Damages: words[copies.Damage](f.Damages), Repos: f.Repos,
			Lost: f.Lost, Pinned: f.Pinned, Unpinned: f.Unpinned, NoRule: f.NoRule,
		},
		Retention: query.RetentionTests{Retained: f.Retained, Unretained: f.Unretained, Held: f.Held, Unheld: f.Unheld, Ended: f.RetentionEnded},
		Fixity: query.FixityTests{
			Sums: convertEach(f.Sums, decodeClaim), NoSum: f.NoSum,
			Verified: convertEach(f.Verified, decodeTimes), NeverVerified: f.NeverVerified, UnverifiedSince: rpc.Time(f.UnverifiedSince),
		},
		MinDepth: int(f.MinDepth), Depths: int(f.Depths),
	}
}

func encodeTimes(t search.Times) *controlpb.TimeRange {
	return &controlpb.TimeRange{After: rpc.Timestamp(t.After), Before: rpc.Timestamp(t.Before)}
}

func decodeTimes(t *controlpb.TimeRange) search.Times {
	return search.Times{After: rpc.Time(t.After), Before: rpc.Time(t.Before)}
}

func encodeClaim(c digest.Claim) *controlpb.SumTest {
	return &controlpb.SumTest{Algorithms: uint32(c.Algorithms), Sum: c.Sum}
}

func decodeClaim(t *controlpb.SumTest) digest.Claim {
	return digest.Claim{Algorithms: digest.Set(t.Algorithms), Sum: t.Sum}
}

func convertEach[From, To any](from []From, convert func(From) To) (to []To) {
	for _, value := range from {
		to = append(to, convert(value))
	}
	return to
}

func words[To, From ~string](from []From) []To {
	return convertEach(from, func(word From) To { return To(word) })
}
