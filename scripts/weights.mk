# Rebuild the bundled weights and the figures in docs/results.md. Needs Debian's apt-get, dpkg and ffmpeg.
# Each target resumes where it stopped.
WORK ?= work
LIBRISPEECH ?= LibriSpeech
COMMON_VOICE ?= common-voice
ENGLISH ?= common-voice-english
TEST_SPEECH ?= common-voice-test
CHAPTERS ?= $(LIBRISPEECH)/train-clean-100
TEST_READERS ?= $(WORK)/audio/test/speech
MODELS = src/gir_hf/bundled/models
GIR = OMP_NUM_THREADS=1 $(BIN)/gir
REBUILD = $(BIN)/python scripts/rebuild.py
TRAIN = $(WORK)/audio/train
VOICES = $(WORK)/voices
TEST = --speech $(WORK)/audio/test/speech
mix = --data $(addprefix $(WORK)/$(1)/,$(2))

.PHONY: pocket-codec corpora ear-corpora pocket-base pocket-model mimi-corpora mimi-model
.PHONY: study results mimi-results voice-results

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
FINE_TUNE = $(GIR) train --decoder-share 1 --decoder-loss lsd --calibration-clips 0

# Each model is trained in stages, each from the last one's weights.
pocket-base: corpora
	$(GIR) train --recipe gir-plus --size small $(FIRST_MIX) --max-core-minutes 15 --calibration-clips 0 -o $(WORK)/pocket-tokens
	$(FINE_TUNE) --init $(WORK)/pocket-tokens $(FIRST_MIX) --max-core-minutes 28 \
		--batch-size 16 --learning-rate 3e-3 --warmup-steps 50 --save-steps 1000 -o $(WORK)/pocket-first
	$(FINE_TUNE) --init $(WORK)/pocket-first $(WIDE_MIX) --decoder-depth 2 --max-core-minutes 55 \
		--batch-size 16 --learning-rate 1.5e-3 --warmup-steps 50 -o $(WORK)/pocket-base

$(VOICES)/.done: | $(VENV)/.dev
	$(REBUILD) voices $(COMMON_VOICE) $(ENGLISH) $(LIBRISPEECH) $(VOICES)
	touch $@

ear-corpora: $(WORK)/audio/.done $(VOICES)/.done
	$(GIR) tokenize $(TRAIN)/librispeech -o $(WORK)/ear/librispeech --validation 0.04 --augment 4 --split-by prefix
	for n in 0 1; do $(GIR) tokenize $(VOICES)/train/languages-$$n -o $(WORK)/ear/languages-$$n --validation 0.02 --split-by prefix || exit; done
	for name in music acoustic; do $(GIR) tokenize $(TRAIN)/$$name -o $(WORK)/ear/$$name --validation 0.04 || exit; done

EAR_MIX = $(call mix,ear,librispeech:7 music:1 acoustic:2)
WIDE_EAR_MIX = $(call mix,ear,librispeech:6 languages-0:1 languages-1:1 music:0.7 acoustic:1.3)
FOR_THE_EAR = $(GIR) train --decoder-share 1 --decoder-depth 2 --calibration-clips 0 \
	--batch-size 16 --warmup-steps 30 --validation-batches 4
ON_MAGNITUDES = $(FOR_THE_EAR) --decoder-loss magnitudes
BOLD = $(FOR_THE_EAR) --decoder-overshoot 1.4 --decoder-token-weight 0.1 --decoder-focus 3
OVERSHOOTING = $(BOLD) --decoder-loss mixed
BRIEFLY = $(BOLD) --warmup-steps 5 --validation-batches 1

# Long training on magnitudes leaves LSD worse than plain on music. A few steps on lsd win that back, and mixed keeps it.
# Contrast costs music some LSD too, so the last two stages give music and speech each its own loss.
pocket-model: pocket-base ear-corpora
	$(ON_MAGNITUDES) --init $(WORK)/pocket-base $(EAR_MIX) --max-core-minutes 14 \
		--decoder-focus 2.5 --learning-rate 3e-3 --save-steps 250 -o $(WORK)/pocket-ear
	$(ON_MAGNITUDES) --init $(WORK)/pocket-ear $(WIDE_EAR_MIX) --max-core-minutes 60 \
		--decoder-focus 3 --learning-rate 3e-3 -o $(WORK)/pocket-long
	$(FINE_TUNE) --init $(WORK)/pocket-long $(call mix,ear,music:1 acoustic:2) --decoder-depth 2 --decoder-focus 3 \
		--max-steps 50 --batch-size 16 --learning-rate 7e-4 --warmup-steps 5 --validation-batches 1 -o $(WORK)/pocket-level
	$(OVERSHOOTING) --init $(WORK)/pocket-level $(call mix,ear,librispeech:5 languages-0:1.5 languages-1:1.5 music:0.7 acoustic:1.3) \
		--max-core-minutes 45 --learning-rate 2e-3 --save-steps 250 -o $(WORK)/pocket-bold
	$(OVERSHOOTING) --init $(WORK)/pocket-bold $(WIDE_EAR_MIX) \
		--max-core-minutes 40 --learning-rate 1.2e-3 --seed 1 --save-steps 500 -o $(WORK)/pocket-bolder
	$(BOLD) --decoder-loss contrast --init $(WORK)/pocket-bolder $(WIDE_EAR_MIX) \
		--max-core-minutes 30 --learning-rate 1.2e-3 --seed 2 --save-steps 500 -o $(WORK)/pocket-clear
	$(BRIEFLY) --decoder-loss lsd --init $(WORK)/pocket-clear $(call mix,ear,music:1 acoustic:2) \
		--max-steps 50 --learning-rate 5e-4 -o $(WORK)/pocket-music
	$(BRIEFLY) --decoder-loss contrast --init $(WORK)/pocket-music $(call mix,ear,librispeech:6 languages-0:1 languages-1:1) \
		--max-steps 250 --learning-rate 2e-4 -o $(WORK)/pocket-speech
	$(GIR) calibrate $(WORK)/pocket-speech --speech $(WORK)/audio/validation/speech --data $(WORK)/audio/validation/music --clips 20 --seconds 4 \
		--judges distill_mos zimtohrli speaker_similarity
	$(REBUILD) bundle pocket $(WORK)/pocket-speech

# These parts of the prepared speech, each with its weight in the mix.
MIMI_PARTS ?= english-0:3 english-1:3 english-2:3 languages-0:2.5 languages-1:2.5 librispeech-0:4.5 librispeech-1:1.5
MIMI_MIX = $(call mix,mimi,$(MIMI_PARTS))

mimi-corpora: $(VOICES)/.done
	for part in $(MIMI_PARTS); do $(GIR) tokenize $(VOICES)/train/$${part%:*} -o $(WORK)/mimi/$${part%:*} \
		--codec kyutai/mimi --codebooks 32 --split-by prefix --validation 0.02 || exit; done

CALIBRATE_MIMI = $(GIR) calibrate $(WORK)/mimi-run --speech $(VOICES)/validation --language en

# Most is at stake from 1 and 2 codebooks, so those get the most clips, and the slow judge of words.
mimi-model: mimi-corpora
	$(GIR) train --settings scripts/configs/refined.yaml $(MIMI_MIX) -o $(WORK)/mimi-run
	$(CALIBRATE_MIMI) --keep 1 2 --clips 36 --seconds 4
	$(CALIBRATE_MIMI) --keep 3 4 5 6 7 --clips 20 --seconds 3 --judges distill_mos zimtohrli speaker_similarity
	$(REBUILD) bundle mimi $(WORK)/mimi-run

study: mimi-corpora
	$(GIR) study $(MIMI_MIX) --codebooks 8 --size tiny --max-steps 3000 --batch-size 16 --crop-frames 32 --save-steps 1000 \
		--speech $(TEST_SPEECH) --seconds 5 --judges distill_mos zimtohrli speaker_similarity --no-progression -o $(WORK)/study

SCORE = $(GIR) evaluate $(TEST) --clips 30 --seconds 7.5 --no-progression --overwrite

results: $(WORK)/audio/.done
	$(SCORE) --data $(WORK)/audio/test/music --keep 1 2 -o $(WORK)/results/pocket \
		pocket pocket@nearest@9@from1
	cp $(WORK)/results/pocket/report.json $(MODELS)/pocket/
	$(REBUILD) cards pocket

mimi-results: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m tools.results mimi --speech $(TEST_SPEECH) -o $(WORK)/results/mimi
	$(GIR) evaluate mimi mimi@prompt3 --speech $(TEST_READERS) --keep 1 2 --clips 20 --seconds 5 --no-progression \
		--judges distill_mos zimtohrli speaker_similarity --embedder none --overwrite -o $(WORK)/results/readers
	cp $(WORK)/results/readers/report.json $(MODELS)/mimi/
	$(REBUILD) cards mimi

# Both readers are kept out of all training. The validation set has a recording of each from another chapter.
voice-results: $(WORK)/audio/.done
	OMP_NUM_THREADS=1 $(BIN)/python -m tools.voice_results $(CHAPTERS)/4680/16042 $(CHAPTERS)/6272/70171 \
		--other-day $(WORK)/audio/validation/speech --judges distill_mos speaker_similarity wer -o $(WORK)/results/voices
