# Rebuild the bundled weights and the figures in docs/results.md. Needs Debian's apt-get, dpkg and ffmpeg.
# Each target resumes where it stopped.
WORK ?= work
LIBRISPEECH ?= LibriSpeech
MODELS = src/gir_hf/bundled/models
GIR = OMP_NUM_THREADS=1 $(BIN)/gir
REBUILD = $(BIN)/python scripts/rebuild.py
TRAIN = $(WORK)/audio/train
VALIDATION = --speech $(WORK)/audio/validation/speech
TEST = --speech $(WORK)/audio/test/speech --seconds 30
QUIET = --embedder none --examples 0
mix = --data $(addprefix $(WORK)/$(1)/,$(2))

.PHONY: pocket-codec corpora pocket-model mimi-model study results mimi-results gains

$(WORK)/audio/.done: | $(VENV)/.dev
	$(REBUILD) audio $(LIBRISPEECH) $(WORK)/audio
	$(REBUILD) remix $(TRAIN)/librispeech $(TRAIN)/voices/* --speech --hours 3 -o $(TRAIN)/remixed-speech
	$(REBUILD) remix $(TRAIN)/music $(TRAIN)/acoustic --hours 8 -o $(TRAIN)/remixed-music
	touch $@

# A new codec has new codebooks, so the model must be rebuilt after it.
pocket-codec: $(WORK)/audio/.done
	$(REBUILD) codec $(WORK)/audio $(WORK)/codec
	cp $(WORK)/codec/codec/* src/gir_hf/bundled/codecs/pocket/

corpora: $(WORK)/audio/.done
	$(GIR) tokenize $(TRAIN)/librispeech -o $(WORK)/corpora/librispeech --validation 0.04 --augment 7 --split-by prefix
	$(GIR) tokenize $(TRAIN)/music -o $(WORK)/corpora/music --validation 0.04 --augment 2
	for name in voices acoustic; do $(GIR) tokenize $(TRAIN)/$$name -o $(WORK)/corpora/$$name --validation 0.04 || exit; done
	for name in remixed-speech remixed-music; do $(GIR) tokenize $(TRAIN)/$$name -o $(WORK)/corpora/$$name --validation 0 || exit; done

FIRST_MIX = $(call mix,corpora,librispeech:5 music:3 voices:2)
WIDE_MIX = $(call mix,corpora,librispeech:7 remixed-speech:3 voices:1 music:1 acoustic:3 remixed-music:5)
BUDGET = --size small $(FIRST_MIX) --max-core-minutes 15
FINE_TUNE = $(GIR) train --decoder-share 1 --calibration-clips 0

pocket-model: corpora
	$(GIR) train --recipe gir-plus $(BUDGET) --calibration-clips 0 -o $(WORK)/study/runs/gir-plus
	$(FINE_TUNE) --init $(WORK)/study/runs/gir-plus $(FIRST_MIX) --max-core-minutes 28 \
		--batch-size 16 --learning-rate 3e-3 --warmup-steps 50 --save-steps 1000 -o $(WORK)/pocket-first
	$(FINE_TUNE) --init $(WORK)/pocket-first $(WIDE_MIX) --decoder-depth 2 --max-core-minutes 55 \
		--batch-size 16 --learning-rate 1.5e-3 --warmup-steps 50 -o $(WORK)/pocket-run
	$(GIR) calibrate $(WORK)/pocket-run $(VALIDATION) --data $(WORK)/audio/validation/music
	$(REBUILD) bundle pocket $(WORK)/pocket-run

MIMI_MIX = $(call mix,mimi,librispeech:3 remixed-speech:2) --crop-frames 48

mimi-model: $(WORK)/audio/.done
	$(GIR) tokenize $(TRAIN)/librispeech --codec kyutai/mimi -o $(WORK)/mimi/librispeech --validation 0.04 --augment 3 --split-by prefix
	$(GIR) tokenize $(TRAIN)/remixed-speech --codec kyutai/mimi -o $(WORK)/mimi/remixed-speech --validation 0
	$(GIR) train --recipe gir-plus --size small $(MIMI_MIX) --max-core-minutes 15 \
		--batch-size 6 --learning-rate 2e-3 --warmup-steps 50 --save-steps 250 --calibration-clips 0 -o $(WORK)/mimi/tokens
	$(FINE_TUNE) --init $(WORK)/mimi/tokens $(MIMI_MIX) --decoder-depth 7 --decoder-frames 8 --max-core-minutes 28 \
		--batch-size 4 --learning-rate 4e-4 --warmup-steps 20 --save-steps 150 --validation-batches 4 -o $(WORK)/mimi/run
	$(GIR) calibrate $(WORK)/mimi/run $(VALIDATION) --clips 20 --seconds 3
	$(REBUILD) bundle mimi $(WORK)/mimi/run

study: corpora
	$(GIR) study $(BUDGET) $(TEST) --test $(WORK)/audio/test/music -o $(WORK)/study

SCORE = $(GIR) evaluate pocket $(1) $(TEST) --data $(WORK)/audio/test/music --overwrite

results: corpora
	$(call SCORE,pocket@nearest@9) --table-data $(addprefix $(WORK)/corpora/,librispeech music voices acoustic) -o $(WORK)/results/one
	$(call SCORE) --keep 2 3 4 5 6 7 8 $(QUIET) -o $(WORK)/results/more
	$(call SCORE) --token-noise 0.1 $(QUIET) -o $(WORK)/results/noisy
	cp $(WORK)/results/one/report.json $(MODELS)/pocket/
	$(REBUILD) cards pocket

SHORT = $(FIRST_MIX) --max-core-minutes 2.5 --warmup-steps 50 --calibration-clips 0

# What each change adds, on validation audio. Run pocket-model first.
gains: corpora
	for name in gir gir-plus; do $(GIR) train --recipe $$name $(SHORT) -o $(WORK)/gains/$$name || exit; done
	$(FINE_TUNE) --init $(WORK)/gains/gir-plus $(SHORT) --batch-size 16 --learning-rate 3e-3 -o $(WORK)/gains/tuned
	$(GIR) evaluate $(addprefix $(WORK)/gains/,gir@nearest@9 gir-plus@nearest@9 gir-plus@soft@9 gir-plus@soft@2 tuned@soft@2) \
		$(WORK)/pocket-first@soft@2 pocket $(VALIDATION) --data $(WORK)/audio/validation/music --seconds 4 --clips 32 \
		$(QUIET) --overwrite -o $(WORK)/results/gains

mimi-results: $(WORK)/audio/.done
	$(GIR) evaluate mimi $(TEST) --keep 1 2 3 4 5 6 7 --overwrite -o $(WORK)/results/mimi
	OMP_NUM_THREADS=1 $(BIN)/python scripts/benchmark.py words $(WORK)/audio/test/speech
	cp $(WORK)/results/mimi/report.json $(MODELS)/mimi/
	$(REBUILD) cards mimi
