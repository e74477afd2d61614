// Package boardpb is what the workers of a shared job say to the job board, and it to them.
package boardpb
