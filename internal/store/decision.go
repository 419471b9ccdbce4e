package store

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"example.com/rpcool/internal/media"
	"example.com/rpcool/internal/repair"
)

func (s Store) decision(id [16]byte) string {
	return filepath.Join(s.decisions(), hex.EncodeToString(id[:]))
}

// NewDecision makes a decision file.
func (s Store) NewDecision() (id [16]byte, _ *os.File, _ error) {
	_, _ = rand.Read(id[:]) // it cannot fail
	if err := put(s.decision(id), media.Seal(0).Bytes(), 0, true); err != nil {
		return id, nil, err
	}
	f, err := os.OpenFile(s.decision(id), os.O_RDWR, 0)
	return id, f, storage(err)
}

// Decision is for repair.Pool.
func (s Store) Decision(id [16]byte) (uint64, error) {
	f, err := os.OpenFile(s.decision(id), os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, storage(err)
	}
	number, err := repair.ReadDecision(media.OS{File: f})
	return number, errors.Join(err, f.Close())
}

// Decisions lists the decision files.
func (s Store) Decisions() (ids [][16]byte, _ error) {
	names, err := finished(s.decisions())
	for _, name := range names {
		if id, _ := hex.DecodeString(name); len(id) == 16 {
			ids = append(ids, [16]byte(id))
		}
	}
	return ids, err
}

// RemoveDecision removes a decision file that no log needs. If that fails, the next start does it.
func (s Store) RemoveDecision(id [16]byte) { _ = os.Remove(s.decision(id)) }
